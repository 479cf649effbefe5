#pragma once

#include <map>

#include "fs/manager/versions/change_set.h"
#include "fs/manager/versions/rewrite.h"

namespace abacus::versions {

// Works out a three-way merge: what `ours`, the live tree, becomes when it takes the changes that
// made `theirs` of `base`. A restore is one in which the base is the live tree itself.
//
// A conflict over names is settled for a whole inode: it keeps our names, or gets exactly theirs.
// That may cause further conflicts, so the names are arranged again until they form a tree.
class Reconciler {
 public:
  struct Rules {
    Prefer prefer = Prefer::kNeither;
    // Anything that both have touched is a conflict, even if they did the same.
    bool strict = false;
  };

  Reconciler(const catalog::Parts& parts, TreeAt& base, TreeAt& theirs, TreeAt& ours, Rules rules)
      : parts_(parts), base_(base), theirs_(theirs), ours_(ours), rules_(rules) {}

  Task<Status> run(ChangeSet changes);
  // By path. With no side preferred, the result must not be applied unless this is empty.
  Task<Result<std::map<std::string, ConflictKind>>> conflicts();

  // These two are in reconciler_result.cc. The rewrite must not outlive this.
  Task<Result<Rewrite>> rewrite();
  // After rewrite(): what it adds under each quota.
  std::map<InodeId, Amount> growth() const;

 private:
  enum class Side : uint8_t { kBoth, kOurs, kTheirs };

  // One version of an inode.
  struct Facts {
    bool exists = false;
    uint32_t names = 0;
    InodeId parent{};
    uint64_t entries = 0;
    Amount amount;
  };

  struct Item {
    uint16_t type = 0;
    Facts base;
    Facts theirs;
    Facts ours;
    // What each side has changed, and in what they differ.
    Difference theirChange;
    Difference ourChange;
    Difference apart;
    // It has been moved out of our tree.
    bool outside = false;
    Side side = Side::kBoth;
    // The names that their side wants it to have, and not to have.
    std::vector<Name> gained;
    std::vector<Name> lost;

    // What the latest arrangement does to our version.
    std::vector<Name> added;
    std::vector<Name> removed;
    bool entriesChange = false;
    int64_t addedEntries = 0;
    int64_t addedDirectories = 0;

    bool isDirectory() const { return S_ISDIR(type); }
    // Data and attributes go together, or one side could write to a file that the other protected.
    bool bothChanged() const {
      return theirChange.matters() && ourChange.matters() && apart.matters();
    }
    bool stays() const { return ours.names + added.size() > removed.size(); }
    InodeId parent() const { return added.empty() ? ours.parent : added.front().directory; }
  };

  // The inodes that have a name in each version.
  struct Slot {
    InodeId base{};
    InodeId theirs{};
    std::optional<Entry> ours;
  };

  struct Dispute {
    ConflictKind kind{};
    // Where it is, if not at the inode's own name.
    std::optional<Name> name;
    InodeId inode{};
  };

  // A directory of the result.
  struct Place {
    int64_t depth = 0;
    // The nearest edge.
    InodeId tree{};
  };

  Result<Item*> itemOf(InodeId id);
  Result<Slot*> slotOf(const Name& name);
  Status noteName(const Name& name);
  Status judgeItem(InodeId id, Item& item);
  void judgeSlot(const Name& name, const Slot& slot);
  // `ifOurs` then keeps our names, or `ifTheirs` gets theirs.
  void dispute(std::optional<Dispute> reported, InodeId ifOurs, InodeId ifTheirs);
  Task<Status> takeSides();
  Task<Status> arrange();
  Status place(InodeId id, const Item& item, const Name& name);
  Task<Status> tally();
  Task<Status> checkDirectories();
  Status checkLoop(InodeId id);

  Result<Place> placeOf(InodeId directory);
  InodeId edgeOf(InodeId directory) const;
  Task<Status> checkEdges(InodeId id, const Item& item, InodeId tree);
  Difference takenOf(const Item& item) const;
  Result<Inode> recordOf(InodeId id);

  catalog::Parts parts_;
  TreeAt& base_;
  TreeAt& theirs_;
  TreeAt& ours_;
  const Rules rules_;
  Pace pace_;
  std::map<InodeId, Item> items_;
  std::map<Name, Slot> slots_;
  // The entries that the latest arrangement sets.
  std::map<Name, std::optional<Entry>> arranged_;
  std::vector<Dispute> disputes_;
  // The inodes that are to take the preferred side.
  std::set<InodeId> yielding_;
  std::map<InodeId, Place> places_;
  // What each edge gains and loses.
  std::map<InodeId, std::pair<Amount, Amount>> amounts_;
};

}  // namespace abacus::versions
