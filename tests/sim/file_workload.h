#pragma once

#include <map>
#include <optional>

#include "tests/sim/cluster.h"
#include "tests/sim/faults.h"
#include "tests/sim/history.h"

namespace abacus::sim {

// What the clients of a simulated volume do, and the model that it is checked against. All of them
// read and overwrite one file, append to a second, scatter writes over a third that is long enough
// to have many spans, and make, edit, rename and remove others.
class FileWorkload {
 public:
  // `templates` are those that files may be converted to. With `mayRunOutOfSpace`, a buffered write
  // may be lost although its client is well.
  FileWorkload(World& world, Cluster& cluster, Counts& counts, std::vector<Template> templates,
               bool mayRunOutOfSpace);

  Task<> createFiles(Client& client);
  // Runs in a client's process, taking operations as allow() hands them out.
  Task<> work(std::string clientName, Client& client);
  void allow(uint64_t operations);
  bool idle() const { return operationsLeft_ == 0 && busy_ == 0; }

  // Checks that all that was ever synced is there.
  Task<> verify(Client& client);
  Task<> removeFiles(Client& client);

  // The first thing that went wrong.
  const std::optional<std::string>& problem() const { return problem_; }

 private:
  enum class Operation : uint8_t;
  struct Worker;

  // A file that was synced, and how far its renaming or removal is known to have got.
  struct Note {
    std::string data;
    bool renaming = false;
    bool renamed = false;
    bool removing = false;
    bool removed = false;
  };

  Task<Status> operate(Worker& worker, Operation operation);
  Task<Status> read(OpenFile& file, uint64_t first, uint64_t count);
  Task<Status> write(Worker& worker, uint64_t first, uint64_t count);
  Task<Status> sync(Worker& worker);
  Task<Status> append(Client& client);
  Task<Status> scatter(Client& client);
  Task<Status> makeNote(Client& client);
  Task<Status> edit(OpenFile& file, std::string& model);
  Task<Status> drain(Client& client);
  Task<Status> migrate(Client& client);
  Task<Status> convert(Client& client, InodeId inode);
  Task<Status> verifyLog(Client& client);
  Task<Status> verifyScattered(Client& client);
  Task<Status> verifyNote(Client& client, uint64_t number, Note note);
  void fail(std::string problem);

  World& world_;
  Cluster& cluster_;
  Counts& counts_;
  std::vector<Template> templates_;
  bool mayRunOutOfSpace_;

  InodeId shared_{};
  InodeId log_{};
  InodeId long_{};
  History history_;
  // By offset.
  std::map<uint64_t, History::WriteId> appended_;
  // By offset: each write to the long file, and whether it has been synced.
  std::map<uint64_t, std::pair<History::WriteId, bool>> scattered_;
  std::map<uint64_t, Note> notes_;
  uint64_t lastNote_ = 0;

  std::optional<std::string> problem_;
  uint64_t operationsLeft_ = 0;
  size_t busy_ = 0;
  WaitList moreWork_;
};

}  // namespace abacus::sim
