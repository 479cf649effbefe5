#pragma once

#include <array>
#include <memory>

#include "fs/client/log/frames.h"
#include "rpc/task/environment.h"
#include "rpc/task/task_group.h"

namespace abacus::local_log {

// Keeps a backlog on a disk, in two files that take turns. Records are appended to one of them.
// When that has grown long, a new generation starts in the other with a copy of the backlog. So the
// same space is written again and again, and a flush has no metadata to wait for.
class Writer {
 public:
  // The heaviest backlog that leaves a generation room to grow.
  static constexpr uint64_t kMostWeight = 24 * kMiB;

  // `directory` names the disk in messages.
  Writer(Environment environment, Disk& disk, std::string directory);
  // Reads the backlog that the disk has. A disk that cannot be written is only trouble().
  Task<Status> open();
  void stop() { tasks_.cancel(); }

  const std::string& directory() const { return directory_; }
  const Backlog& backlog() const { return backlog_; }
  // Changes the backlog at once, and starts to write the record. Gives its ticket, which is never
  // 0.
  uint64_t append(Record record);
  uint64_t lastTicket() const { return appended_; }
  // True once the records up to that ticket are durable. False as soon as there is trouble, which a
  // disk that takes too long is too.
  Task<bool> flush(uint64_t ticket);

  // Why the disk cannot be relied on just now. It is tried again by itself.
  const std::optional<Problem>& trouble() const { return trouble_; }
  // What open() found, if the log did not end where it should.
  const std::optional<Problem>& tear() const { return tear_; }

 private:
  struct Half {
    std::unique_ptr<File> file;
    // How far it has been written, by any generation.
    uint64_t preparedBytes = 0;
  };

  Task<Status> load();
  Task<> run();
  Task<Status> writeQueue();
  Task<Status> beginGeneration();
  Task<Status> put(Half& half, const std::vector<Chain>& records, Cursor& cursor);
  Task<> watchDisk();
  // Gives true if the disk is lost for good.
  bool checkDisk();
  void noteTrouble(const std::string& what, std::string cure);

  Clock& clock_;
  Random& random_;
  Disk& disk_;
  const std::string directory_;
  // A generation is in the half that its number's parity names.
  std::array<Half, 2> halves_;
  uint64_t generation_ = 0;
  Cursor cursor_;
  Backlog backlog_;

  // Encoded records that no write has taken yet.
  std::vector<Chain> queue_;
  // The present generation lacks records that are not in the queue either.
  bool mustBegin_ = true;
  uint64_t appended_ = 1;
  uint64_t durable_ = 0;
  std::optional<Problem> trouble_;
  bool lost_ = false;
  std::optional<Problem> tear_;
  WaitList work_;
  WaitList flushed_;
  TaskGroup tasks_;
};

}  // namespace abacus::local_log
