#pragma once

#include <deque>
#include <map>

#include "fs/manager/replication/term.h"

namespace abacus::replica {

// The manager's index on etcd. A write is durable once the journal has it, and until then it lives
// only in memory, over the replica. If the term ends first, sync() never returns.
class JournaledIndex final : public Index {
 public:
  JournaledIndex(Clock& clock, Term& term, Index& committed);

  Result<std::optional<std::string>> get(std::string_view key) override;
  Status scan(std::string_view prefix, std::string_view from, const Visitor& visitor) override;
  std::unique_ptr<Snapshot> snapshot() override { return committed_.snapshot(); }
  void write(const Batch& batch) override;
  Task<> sync() override;

 private:
  struct Uncommitted {
    std::optional<std::string> value;
    uint64_t batch = 0;
  };

  Task<> keepCommitting();
  Batch takeGroup();

  Clock& clock_;
  Term& term_;
  Index& committed_;
  std::map<std::string, Uncommitted, std::less<>> overlay_;
  std::deque<Batch> waiting_;
  // How many batches have been written, are awaited by a sync(), and are in the journal.
  uint64_t written_ = 0;
  uint64_t wanted_ = 0;
  uint64_t durable_ = 0;
  WaitList work_;
  WaitList progress_;
  TaskGroup tasks_;
};

}  // namespace abacus::replica
