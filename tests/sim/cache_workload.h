#pragma once

#include <deque>
#include <optional>

#include "tests/sim/cluster.h"
#include "tests/sim/faults.h"
#include "tests/sim/history.h"

namespace abacus::sim {

// Clients that mostly read a few files, and the model that every read is checked against. They also
// overwrite them, punch holes, warm them, forget them from memory, move their objects, convert them
// and take snapshots.
class CacheWorkload {
 public:
  // The files get `shape` as it is, without a cache, and compressed.
  CacheWorkload(World& world, Cluster& cluster, Counts& counts, Template shape,
                bool mayRunOutOfSpace);

  Task<> createFiles(Client& client);
  // Runs in a client's process, taking operations as allow() hands them out.
  Task<> work(std::string clientName, Client& client);
  void allow(uint64_t operations);
  bool idle() const { return operationsLeft_ == 0 && busy_ == 0; }
  // Reads every file whole.
  Task<> verify(Client& client);

  // The first thing that went wrong.
  const std::optional<std::string>& problem() const { return problem_; }

 private:
  struct Subject {
    InodeId inode{};
    History history;
  };

  Task<Status> operate(const std::string& clientName, Client& client);
  Task<Status> read(Subject& subject, OpenFile& file, Range cells);
  Task<Status> change(const std::string& clientName, Client& client, Subject& subject, Range cells);
  Task<Status> rearrange(Client& client, InodeId inode);
  Range chooseCells();
  void fail(std::string problem);

  World& world_;
  Cluster& cluster_;
  Counts& counts_;
  const Template shape_;
  const bool mayRunOutOfSpace_;
  InodeId directory_{};
  std::deque<Subject> subjects_;
  uint64_t snapshots_ = 0;

  std::optional<std::string> problem_;
  uint64_t operationsLeft_ = 0;
  size_t busy_ = 0;
  WaitList moreWork_;
};

}  // namespace abacus::sim
