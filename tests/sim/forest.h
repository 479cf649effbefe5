#pragma once

#include "tests/sim/faults.h"
#include "tests/sim/tree_driver.h"

namespace abacus::sim {

// A directory of trees, which are forked from each other, merged, snapshotted and restored, one
// step at a time, beside a model of what each step must give.
class Forest {
 public:
  // By the names of their directories.
  using Trees = std::map<std::string, TreeModel>;
  // The tree that it is of, or none for the whole forest; and its name.
  using SnapshotId = std::pair<std::string, std::string>;
  struct State {
    Trees live;
    std::map<SnapshotId, Trees> snapshots;
  };

  Forest(World& world, Counts& counts, std::vector<Template> templates)
      : world_(world), counts_(counts), templates_(std::move(templates)) {}

  Task<Status> plant(Client& client);
  // Does one random thing, which with `versioning` is more often about versions than a plain call.
  // EBADMSG if the answer was wrong.
  Task<Status> step(Client& client, bool versioning);
  // Reads one tree or snapshot, and gives EBADMSG unless it is as in the model.
  Task<Status> sample(Client& client);
  // Reads all of it, with the same error. It must follow a step that failed or was cut short, which
  // may have happened whole or not at all. If unsynced work was `lost`, only the earlier snapshots
  // are known.
  Task<Status> audit(Client& client, bool lost);
  // Whether the latest step may have left changes that are not durable.
  bool leavesUnsyncedWork() const { return unsynced_; }

 private:
  struct Fork {
    std::string origin;
    // As it was made or last merged, if that is known.
    std::optional<TreeModel> base;
    // Every change on either side since then shows in the model.
    bool exact = true;
  };

  template <typename Map>
  const typename Map::value_type& pick(const Map& map) {
    return *std::next(map.begin(), static_cast<ptrdiff_t>(world_.random.below(map.size())));
  }
  Task<Result<InodeId>> find(Client& client, std::vector<std::string> path) const;
  static std::vector<std::string> pathOf(const SnapshotId& snapshot, const std::string& tree);
  Task<Result<Trees>> readSnapshot(Client& client, SnapshotId snapshot);
  Task<Result<State>> readAll(Client& client);
  // The step has succeeded.
  void settle(std::string_view what);
  void forgetVersions();
  void forgetFelled();

  // In forest_steps.cc.
  Task<Status> change(Client& client, std::string tree);
  Task<Status> convert(Client& client, std::string tree);
  Task<Status> share(Client& client, std::string tree);
  Task<Status> takeSnapshot(Client& client, std::string tree);
  Task<Status> deleteSnapshot(Client& client);
  Task<Status> restore(Client& client);
  Task<Status> diff(Client& client);
  Task<Status> fork(Client& client, std::string tree);
  Task<Status> merge(Client& client);
  Task<Status> transact(Client& client, std::string tree);
  Task<Status> fell(Client& client, std::string tree);

  World& world_;
  Counts& counts_;
  const std::vector<Template> templates_;
  InodeId top_{};
  uint64_t lastTag_ = 0;
  State state_;
  std::map<std::string, Fork> forks_;
  // A file's template has changed, which a merge counts and the model does not see.
  bool converted_ = false;
  // While a step is under way: what it is to give, and the tree in which it is not atomic or the
  // model cannot tell what it gives.
  std::optional<State> expected_;
  std::string loose_;
  // The snapshot that the latest step took, if it took one. It lacks what was lost before that.
  SnapshotId newest_;
  bool unsynced_ = false;
};

}  // namespace abacus::sim
