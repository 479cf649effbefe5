#include "fs/client/log/replayer.h"

#include "rpc/task/log.h"

namespace abacus::local_log {
namespace {

constexpr Duration kFirstReplayPause = 1s;
constexpr Duration kLongestReplayPause = 16s;
// A caller that waits for a paused file may hold a lease which the replay needs in order to get
// credit, so no pause lasts for ever.
constexpr Duration kLongestFilePause = 30s;
constexpr Duration kReviewPause = 1s;
constexpr size_t kMostConflictsKept = 1024;
constexpr size_t kMostProblemsShown = 10;

void addSome(std::vector<Problem>& problems, std::vector<Problem> added, const char* rest) {
  if (added.size() > kMostProblemsShown) {
    const size_t more = added.size() - kMostProblemsShown;
    added.resize(kMostProblemsShown);
    added.push_back({concat(more, rest), "see the mount's log for their names"});
  }
  problems.insert(problems.end(), added.begin(), added.end());
}

}  // namespace

Replayer::Replayer(Client& client, Writer& writer, std::shared_ptr<Stack> stack)
    : client_(client), writer_(writer), stack_(std::move(stack)) {
  tasks_.spawnUncharged(limitPauses());
  tasks_.spawnUncharged(forgetSettledConflicts());
}

Replayer::Job& Replayer::jobFor(InodeId inode) {
  const auto [job, added] = jobs_.try_emplace(inode);
  job->second.stranded = true;
  if (added) tasks_.spawnUncharged(run(inode));
  return job->second;
}

void Replayer::strand(InodeId inode) {
  Job& job = jobFor(inode);
  client_.metadata().leases().pause(inode);
  job.paused = 0s;
  job.due = true;
  job.wake.wakeAll();
  tried_.wakeAll();
}

void Replayer::strand(InodeId inode, const Error& why) { noteObstacle(inode, jobFor(inode), why); }

bool Replayer::isStranded(InodeId inode) const {
  const auto found = jobs_.find(inode);
  return found != jobs_.end() && found->second.stranded;
}

void Replayer::noteRedone(InodeId inode) {
  Job& job = jobs_.at(inode);
  job.stranded = false;
  resume(inode, job);
}

void Replayer::resume(InodeId inode, Job& job) {
  job.paused.reset();
  client_.metadata().leases().resume(inode);
}

Task<> Replayer::tryAll() {
  for (auto& [inode, job] : jobs_) {
    job.due = job.due || !job.trying;
    job.wake.wakeAll();
  }
  const auto busy = [](const auto& each) { return each.second.due || each.second.trying; };
  while (std::any_of(jobs_.begin(), jobs_.end(), busy)) co_await tried_.wait();
}

Task<> Replayer::run(InodeId inode) {
  co_await yield();  // whoever stranded the file has not finished with it
  Job& job = jobs_.at(inode);
  Duration pause = kFirstReplayPause;
  while (job.stranded && writer_.backlog().find(inode) != nullptr) {
    if (!job.due) {
      co_await job.wake.waitFor(client_.clock(), pause);
      pause = std::min(2 * pause, kLongestReplayPause);
    }
    job.due = false;
    job.trying = true;
    const Status outcome = co_await attempt(inode, job);
    job.trying = false;
    job.due = job.due || outcome.code() == EAGAIN;
    if (job.due) continue;
    resume(inode, job);
    if (!outcome) noteObstacle(inode, job, outcome.error());
    tried_.wakeAll();
  }
  resume(inode, job);
  jobs_.erase(inode);
  tried_.wakeAll();
}

Task<Result<std::optional<Inode>>> Replayer::committedRecord(InodeId inode) {
  Metadata& metadata = client_.metadata();
  const catalog::Acquire request{inode, Lease::kExclusive};
  const Result<Hold> held = co_await metadata.leases().hold(request, true);
  if (held.code() == ESTALE) co_return std::optional<Inode>();
  if (!held) co_return held.error();
  const Inode record = (*held)->record;
  CO_TRY(co_await metadata.writeBack().untilDurable(held->inode()));
  if (record.links == 0 || !record.isFile()) co_return std::optional<Inode>();
  co_return std::optional(record);
}

// EAGAIN if the file changed just then.
Task<Status> Replayer::attempt(InodeId inode, Job& job) {
  const std::optional<Inode> record = CO_TRY(co_await committedRecord(inode));
  const Backlog::File* logged = writer_.backlog().find(inode);
  if (logged == nullptr) co_return Done{};
  if (!record && logged->removed) {
    writer_.append({inode, kEveryVersion});
    co_return Done{};
  }
  if (!record || record->dataLost || !logged->lineage.includes(record->dataVersion)) {
    resume(inode, job);
    co_return co_await keepBoth(inode, !record);
  }
  // Data is stored before its version is committed, and may have been overwritten since.
  if (!logged->lineage.failed && logged->lineage.isOwn(record->dataVersion)) {
    writer_.append({inode, record->dataVersion});
    logged = writer_.backlog().find(inode);
    if (logged == nullptr) co_return Done{};
  }

  const Delta& latest = logged->latest();
  const std::string path = latest.path;
  file::Redo redo{{}, inode, record->dataVersion, logged->merged(), latest.mtime};
  // Whoever has made the file privileged meanwhile has not seen these bytes.
  redo.dropPrivileges = record->mode != latest.mode || record->uid != latest.uid;
  CO_TRY(co_await stack_->call(std::move(redo)));
  if (const std::shared_ptr<LeasedInode> file = client_.metadata().known(inode))
    CO_TRY(co_await client_.metadata().writeBack().untilDurable(file));
  if (job.stranded) co_return Done{};
  ++replayed_;
  logInfo("replayed the synced writes to ", path, " from the local log");
  co_return Done{};
}

Task<Status> Replayer::keepBoth(InodeId inode, bool gone) {
  const auto turn = co_await copying_.acquire();
  const Backlog::File* logged = writer_.backlog().find(inode);
  if (logged == nullptr) co_return Done{};
  const Delta latest = logged->latest();
  const std::optional<ConflictCopy> copy =
      CO_TRY(co_await makeConflictCopy(client_, inode, *logged));
  co_await writer_.flush(writer_.append({inode, kEveryVersion}));
  if (!copy) co_return Done{};
  const bool inRoot = copy->directory == client_.root();
  const Problem problem{
      concat(latest.path, " was ", gone ? "removed" : "changed",
             " while synced writes to it were only in the local log; they are now in ",
             inRoot ? "/" : "", copy->name,
             inRoot ? ""
             : gone ? ", where it was"
                    : " beside it"),
      "take what you need from that copy, and then remove or rename it"};
  logWarning("problem: ", problem.cause, "; cure: ", problem.cure);
  if (conflicts_.size() < kMostConflictsKept) conflicts_.push_back({*copy, problem});
  ++conflictCount_;
  conflicted_.wakeAll();
  co_return Done{};
}

void Replayer::noteObstacle(InodeId inode, Job& job, const Error& why) {
  const Backlog::File* logged = writer_.backlog().find(inode);
  if (logged == nullptr) return;
  const bool lacksRoom = why.code == ENOSPC || why.code == EDQUOT;
  const Problem problem{
      concat("synced writes to ", logged->latest().path, " cannot be stored (", why.describe(),
             "), and are only in the local log ", writer_.directory()),
      concat(lacksRoom ? "make room in the volume or the quota"
                       : "mend the volume, or mount with a credential that may write the file",
             ", and keep the log: they are tried again by themselves")};
  if (std::exchange(job.obstacle, problem) != problem)
    logWarning("problem: ", problem.cause, "; cure: ", problem.cure);
}

void Replayer::addProblems(std::vector<Problem>& problems) const {
  std::vector<Problem> obstacles;
  size_t paused = 0;
  for (const auto& [inode, job] : jobs_) {
    if (job.obstacle && writer_.backlog().find(inode) != nullptr)
      obstacles.push_back(*job.obstacle);
    paused += job.paused ? 1 : 0;
  }
  if (paused != 0) {
    problems.push_back({concat("calls on ", paused, " of the files in the local log ",
                               writer_.directory(), " wait until it has been replayed"),
                        "if this lasts, see that the manager and the servers are in reach"});
  }
  addSome(problems, std::move(obstacles), " more files have synced writes that cannot be stored");
  std::vector<Problem> conflicts;
  conflicts.reserve(conflicts_.size());
  for (const Conflict& conflict : conflicts_) conflicts.push_back(conflict.problem);
  addSome(problems, std::move(conflicts), " more files have conflict copies");
}

Task<> Replayer::limitPauses() {
  for (;;) {
    while (jobs_.empty()) co_await tried_.wait();
    co_await client_.clock().sleep(kReviewPause);
    if (!client_.node().session.valid()) continue;
    for (auto& [inode, job] : jobs_) {
      if (!job.paused) continue;
      *job.paused += kReviewPause;
      if (*job.paused < kLongestFilePause) continue;
      resume(inode, job);
      noteObstacle(inode, job, {ETIMEDOUT, "the file's servers do not answer"});
    }
  }
}

Task<> Replayer::forgetSettledConflicts() {
  for (;;) {
    while (conflicts_.empty()) co_await conflicted_.wait();
    co_await client_.clock().sleep(kReviewPause);
    // Only those that status shows are looked for, since each lookup may recall a lease.
    size_t kept = 0;
    for (auto each = conflicts_.begin(); each != conflicts_.end() && kept < kMostProblemsShown;) {
      const Result<directory::Found> found =
          co_await client_.lookup(each->copy.directory, each->copy.name);
      if (found.code() == ENOENT) {
        each = conflicts_.erase(each);
      } else {
        ++each;
        ++kept;
      }
    }
  }
}

}  // namespace abacus::local_log
