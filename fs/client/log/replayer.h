#pragma once

#include <list>
#include <map>

#include "fs/client/log/conflict_copy.h"
#include "fs/client/log/writer.h"

namespace abacus::local_log {

// Takes care of stranded files: those with logged writes that the cache no longer has, because the
// client died, its session expired or writing back failed. It puts the writes back into the cache,
// or into a conflict copy, and tries until one of the two succeeds.
class Replayer {
 public:
  // `stack` has a cache on top, and stays on this node.
  Replayer(Client& client, Writer& writer, std::shared_ptr<Stack> stack);
  void stop() { tasks_.cancel(); }

  // The file's lease has been lost. This client's calls on it wait until it has been tried once.
  void strand(InodeId inode);
  // The stores have refused the file's data. It is tried again after a pause.
  void strand(InodeId inode, const Error& why);
  bool isStranded(InodeId inode) const;
  // The cache has the file's writes again.
  void noteRedone(InodeId inode);

  // Tries every stranded file now. The task ends when each has been stored, or has failed again.
  Task<> tryAll();
  void addProblems(std::vector<Problem>& problems) const;
  uint64_t replayedFiles() const { return replayed_; }
  uint64_t conflicts() const { return conflictCount_; }

 private:
  struct Job {
    bool stranded = true;
    // It is to be tried without a pause, and is being tried.
    bool due = false;
    bool trying = false;
    // For how long its file has been paused while the manager was in reach.
    std::optional<Duration> paused;
    std::optional<Problem> obstacle;
    WaitList wake;
  };
  struct Conflict {
    ConflictCopy copy;
    Problem problem;
  };

  Job& jobFor(InodeId inode);
  Task<> run(InodeId inode);
  Task<Status> attempt(InodeId inode, Job& job);
  // Gives nothing if the file is gone.
  Task<Result<std::optional<Inode>>> committedRecord(InodeId inode);
  Task<Status> keepBoth(InodeId inode, bool gone);
  void resume(InodeId inode, Job& job);
  void noteObstacle(InodeId inode, Job& job, const Error& why);
  Task<> limitPauses();
  Task<> forgetSettledConflicts();

  Client& client_;
  Writer& writer_;
  const std::shared_ptr<Stack> stack_;
  std::map<InodeId, Job> jobs_;
  WaitList tried_;
  Semaphore copying_;
  // The latest, for as long as their copies have those names.
  std::list<Conflict> conflicts_;
  WaitList conflicted_;
  uint64_t conflictCount_ = 0;
  uint64_t replayed_ = 0;
  TaskGroup tasks_;
};

}  // namespace abacus::local_log
