#pragma once

#include <map>

#include "rpc/task/coordinator.h"
#include "tests/sim/world.h"

namespace abacus::sim {

// etcd as one machine, named "etcd", that keeps no more than coordinator.h promises. A transaction
// whose caller has given up or died may still be applied, many seconds later.
class SimEtcd {
 public:
  explicit SimEtcd(World& world) : world_(world) {}

  // For a process on that machine.
  Coordinator& clientOn(const std::string& name);
  // The entries of the journal, and the history of all keys since the last compaction.
  size_t journalEntries() const;
  uint64_t historyBytes() const;
  // As its auto-compaction does.
  void compactByItself() { compactTo(revision_); }
  // Loses all keys.
  void wipe() { records_.clear(); }

  bool hasQuorum = true;
  // As newer versions do to all but the role root.
  bool forbidsCompaction = false;
  // The share of transactions that are held up for seconds, and that of replies that are lost.
  double flakiness = 0;

 private:
  class Client;
  struct Call {
    std::optional<Coordinator::Outcome> outcome;
    WaitList answered;
  };

  bool reachableFrom(const SimNetwork& from) const;
  bool unlucky();
  void compactTo(Coordinator::Revision revision);
  Task<> travel(const SimNetwork& from);
  Task<> serve(const SimNetwork& from, Coordinator::Transaction transaction,
               std::shared_ptr<Call> call);
  Coordinator::Outcome apply(const Coordinator::Transaction& transaction);

  World& world_;
  std::map<std::string, Coordinator::Record> records_;
  Coordinator::Revision revision_ = 1;
  Coordinator::Revision compactedTo_ = 0;
  std::map<Coordinator::Revision, uint64_t> history_;
  std::map<std::string, std::unique_ptr<Coordinator>> clients_;
  TaskGroup tasks_;
};

}  // namespace abacus::sim
