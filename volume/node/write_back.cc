#include "volume/node/write_back.h"

#include <unordered_map>

#include "rpc/task/log.h"

namespace abacus {
namespace {

// A round starts this long after its first change, or once it has enough to be worth a flush.
constexpr Duration kRoundDelay = 1s;
// Data is worth it sooner, because it leaves only with its round.
constexpr size_t kWorthwhileFiles = 64;
constexpr size_t kWorthwhileChanges = 768;
// Changes wait while the open round is this large.
constexpr size_t kMostChanges = 8192;
constexpr size_t kMostRoundBytes = 4 * kMiB;

}  // namespace

WriteBack::WriteBack(ManagerSession& session) : session_(session) { tasks_.spawnUncharged(run()); }

void WriteBack::noteCreated(const std::shared_ptr<LeasedInode>& inode) {
  inode->written.unborn = true;
  noteReshaped(inode);
}

void WriteBack::noteReshaped(const std::shared_ptr<LeasedInode>& inode) {
  noteRecord(inode);
  inode->written.dataRound = openRound_;
}

void WriteBack::noteRecord(const std::shared_ptr<LeasedInode>& inode) {
  inode->written.changedAt = session_.clock().now();
  if (std::exchange(inode->written.round, openRound_) != openRound_) open_.inodes.push_back(inode);
  size_t bytes = inode->record.target.size() + inode->record.otherParents.size() * sizeof(InodeId);
  for (const Xattr& xattr : inode->record.xattrs) bytes += xattr.name.size() + xattr.value.size();
  noteChange(bytes);
}

void WriteBack::noteEntry(const std::shared_ptr<LeasedInode>& directory, const std::string& name,
                          std::optional<Entry> entry) {
  directory->entries.trim(durableRound_);
  directory->entries.set(name, entry, openRound_);
  open_.entries[{directory->id, name}] = entry;
  noteRecord(directory);
}

void WriteBack::noteData(std::shared_ptr<LeasedData> data) {
  if (!open_.dataSeen.insert(data.get()).second) return;
  open_.data.push_back(std::move(data));
  noteChange(0);
}

void WriteBack::noteDiscarded(Layout layout) {
  open_.discarded.push_back(std::move(layout));
  noteChange(0);
}

void WriteBack::noteChange(size_t bytes) {
  const bool first = open_.bytes == 0;
  open_.bytes += bytes + (first ? 1 : 0);
  if (first || due()) work_.wakeAll();
}

bool WriteBack::full() const {
  return open_.changes() >= kMostChanges || open_.bytes >= kMostRoundBytes;
}

bool WriteBack::due() const {
  return wantedRound_ >= openRound_ || open_.data.size() >= kWorthwhileFiles ||
         open_.changes() >= kWorthwhileChanges || full();
}

Task<> WriteBack::untilRoom() {
  while (full()) co_await progress_.wait();
}

void WriteBack::hurry() {
  if (open_.changes() == 0) return;
  wantedRound_ = openRound_;
  work_.wakeAll();
}

Task<Status> WriteBack::untilDurable(uint64_t round) {
  const uint64_t resets = resets_;
  if (round == openRound_) hurry();
  // The commit is on no account, but whoever waits for it sits through its round trip.
  const std::shared_ptr<Account> account = durableRound_ < round ? currentAccount() : nullptr;
  while (durableRound_ < round) co_await progress_.wait();
  if (account) account->network.end(account->network.begin(0), 0, account->waitedFor());
  if (resets_ != resets)
    co_return Error{EIO, "the session expired before its changes were written"};
  co_return Done{};
}

Task<Status> WriteBack::untilAllDurable() {
  return untilDurable(open_.changes() == 0 ? openRound_ - 1 : openRound_);
}

void WriteBack::reset() {
  tasks_.cancel();
  open_ = {};
  durableRound_ = openRound_++;
  ++resets_;
  progress_.wakeAll();
  tasks_.spawnUncharged(run());
}

Task<> WriteBack::run() {
  for (;;) {
    while (open_.changes() == 0) co_await work_.wait();
    const Instant deadline = session_.clock().now() + kRoundDelay;
    while (!due() && session_.clock().now() < deadline) {
      co_await work_.waitUntil(session_.clock(), deadline);
    }
    progress_.wakeAll();
    Round round = std::exchange(open_, {});
    const Status committed = co_await commit(std::move(round), openRound_++);
    if (committed) continue;
    // Whoever hears of this calls reset(), which starts afresh.
    logWarning("changes were lost: ", committed.error().describe());
    onRefused();
    co_return;
  }
}

Task<Status> WriteBack::commit(Round round, uint64_t number) {
  catalog::Commit request{number, {}, {}, std::move(round.discarded)};
  std::unordered_map<const LeasedData*, size_t> recordOf;
  for (const auto& inode : round.inodes) {
    if (inode->data) recordOf[inode->data.get()] = request.inodes.size();
    request.inodes.push_back(
        {inode->id, std::exchange(inode->written.unborn, false), inode->record});
  }
  for (const auto& [key, entry] : round.entries) {
    request.entries.push_back({key.first, key.second, entry});
  }

  std::vector<Task<LeasedData::Outcome>> flushes;
  flushes.reserve(round.data.size());
  for (const auto& data : round.data) flushes.push_back(data->flush());
  for (size_t i = 0; i < flushes.size(); ++i) {
    const LeasedData::Outcome outcome = co_await flushes[i];
    const auto found = recordOf.find(round.data[i].get());
    if (outcome.status || found == recordOf.end()) continue;
    uint64_t& size = request.inodes[found->second].record.size;
    size = std::min(size, outcome.soundSize);
  }

  for (auto& [receipt, holds] : round.receipts) {
    if (!holds || holds()) request.receipts.push_back(std::move(receipt));
  }

  CO_TRY(co_await session_.call(request));
  durableRound_ = number;
  progress_.wakeAll();
  for (const auto& inode : round.inodes) onCommitted(inode);
  co_return Done{};
}

}  // namespace abacus
