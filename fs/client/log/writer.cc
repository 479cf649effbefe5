#include "fs/client/log/writer.h"

#include "objects/cache/ranges.h"
#include "rpc/task/log.h"
#include "rpc/wire/codec.h"

namespace abacus::local_log {
namespace {

constexpr uint64_t kMostHalfBytes = 64 * kMiB;
// A generation ends sooner once it is this long, if copying the backlog adds little to that.
constexpr uint64_t kLeastGenerationBytes = 4 * kMiB;
constexpr uint64_t kLeastLengthOverBacklog = 8;
// A file grows by this much at a time, since a flush that allocates costs several that do not.
constexpr uint64_t kGrowthBytes = kMiB;
constexpr Duration kFlushPatience = 1s;
constexpr Duration kDiskRetryPause = 2s;
constexpr Duration kDiskCheckPause = 1s;

}  // namespace

Writer::Writer(Environment environment, Disk& disk, std::string directory)
    : clock_(environment.clock),
      random_(environment.random),
      disk_(disk),
      directory_(std::move(directory)) {}

Task<Status> Writer::open() {
  const Status loaded = co_await load();
  if (!loaded) {
    co_return Error{loaded.code(), concat("cannot open the local log ", directory_, ": ",
                                          loaded.error().describe())};
  }
  if (tear_) logWarning("problem: ", tear_->cause, "; cure: ", tear_->cure);
  tasks_.spawnUncharged(run());
  tasks_.spawnUncharged(watchDisk());
  co_await flush(appended_);
  co_return Done{};
}

Task<Status> Writer::load() {
  std::array<Generation, 2> found;
  for (size_t i = 0; i < halves_.size(); ++i) {
    halves_[i].file = CO_TRY(disk_.openFile(concat("log-", i)));
    halves_[i].preparedBytes = cache::roundDown(halves_[i].file->allocatedBytes(), kGrowthBytes);
    found[i] = CO_TRY(co_await readGeneration(*halves_[i].file));
  }
  const auto numberOf = [](const Generation& each) {
    return each.whole ? each.header->generation : 0;
  };
  const size_t newest = numberOf(found[1]) > numberOf(found[0]) ? 1 : 0;
  const Generation& other = found[1 - newest];
  generation_ = numberOf(found[newest]);
  if (generation_ != 0 && generation_ % 2 != newest)
    co_return Error{EINVAL, "its two files have changed places; swap their names back"};
  if (generation_ != 0) backlog_ = std::move(found[newest].backlog);

  // The other file has the generation before, unless a later one was begun there or it is damaged.
  const bool otherIsSound =
      other.header ? other.header->generation < generation_ : other.blank && generation_ <= 1;
  std::string where;
  if (!otherIsSound) where = concat("the start of log-", 1 - newest);
  if (found[newest].tear && !found[newest].blank)
    where = concat("byte ", *found[newest].tear, " of log-", newest);
  if (where.empty()) co_return Done{};
  tear_ = {
      concat("the local log ", directory_, " is torn at ", where,
             ", and is replayed only up to there"),
      "a crash tears only what no fsync had returned for, but damage may have cost more: check "
      "the disk and the files that were synced last. The next mount clears this"};
  co_return Done{};
}

uint64_t Writer::append(Record record) {
  if (!mustBegin_) queue_.push_back(encode(record));
  backlog_.apply(std::move(record));
  work_.wakeAll();
  return ++appended_;
}

Task<bool> Writer::flush(uint64_t ticket) {
  const Instant deadline = clock_.now() + kFlushPatience;
  while (durable_ < ticket && !trouble_) {
    co_await flushed_.waitUntil(clock_, deadline);
    if (durable_ < ticket && clock_.now() >= deadline && !checkDisk() && !trouble_)
      noteTrouble("does not answer", "thaw or replace its disk, or give that less other work");
  }
  co_return durable_ >= ticket && !lost_;
}

Task<> Writer::run() {
  while (!lost_) {
    while (durable_ == appended_ && !mustBegin_) co_await work_.wait();
    co_await yield();  // the tasks that are ready now may have records to add
    const uint64_t covered = appended_;
    const Status written = co_await writeQueue();
    if (checkDisk()) break;
    if (!written) {
      noteTrouble(concat("cannot be written (", written.error().describe(), ')'),
                  "make room on its disk, or mend it");
      co_await clock_.sleep(kDiskRetryPause);
      continue;
    }
    durable_ = covered;
    if (!mustBegin_ && std::exchange(trouble_, std::nullopt))
      logInfo("the local log ", directory_, " is in use again");
    flushed_.wakeAll();
  }
}

Task<Status> Writer::writeQueue() {
  const std::vector<Chain> records = std::exchange(queue_, {});
  uint64_t end = cursor_.offset + kFrameHeadBytes;
  for (const Chain& record : records) end += kFrameHeadBytes + record.size();
  const uint64_t enough = std::clamp(kLeastLengthOverBacklog * backlog_.weight(),
                                     kLeastGenerationBytes, kMostHalfBytes);
  if (std::exchange(mustBegin_, false) || end > enough) co_return co_await beginGeneration();
  co_return co_await put(halves_[generation_ % 2], records, cursor_);
}

// If this fails, the present generation stays the log, and the next attempt has a new salt.
Task<Status> Writer::beginGeneration() {
  const std::vector<Record> carried = backlog_.records();
  std::vector<Chain> records{encode(Header{kFormat, generation_ + 1, carried.size()})};
  for (const Record& record : carried) records.push_back(encode(record));
  Cursor cursor{random_.next()};
  CO_TRY(co_await put(halves_[(generation_ + 1) % 2], records, cursor));
  cursor_ = cursor;
  // Only generation 1 may be beside a blank file. A new log goes on until neither file has that
  // one, so that losing either file is noticed.
  if (++generation_ < 3) {
    queue_.clear();
    co_return co_await beginGeneration();
  }
  co_return Done{};
}

Task<Status> Writer::put(Half& half, const std::vector<Chain>& records, Cursor& cursor) {
  const uint64_t offset = cursor.offset;
  Chain frames = frameRecords(records, cursor);
  // The room comes first, so that a full disk leaves no torn frame.
  const uint64_t wanted = cache::roundUp(offset + frames.size(), kGrowthBytes);
  if (wanted > half.preparedBytes) {
    Chain zeros = Chain::zeros(wanted - half.preparedBytes);
    CO_TRY(co_await half.file->write(half.preparedBytes, std::move(zeros)));
    half.preparedBytes = wanted;
  }
  co_return co_await half.file->writeAndSync(offset, std::move(frames));
}

Task<> Writer::watchDisk() {
  while (!checkDisk()) co_await clock_.sleep(kDiskCheckPause);
}

bool Writer::checkDisk() {
  if (lost_) return true;
  if (const std::optional<Error> failure = disk_.failure()) {
    noteTrouble(concat("has failed (", failure->describe(), ')'),
                "mend or replace its disk, and mount again");
    lost_ = true;
  } else if (halves_[0].file->deleted() || halves_[1].file->deleted()) {
    noteTrouble("has been deleted", "mount again");
    lost_ = true;
  }
  return lost_;
}

void Writer::noteTrouble(const std::string& what, std::string cure) {
  const Problem problem{
      concat("the local log ", directory_, ' ', what, ", so fsync waits for the servers"),
      std::move(cure)};
  if (std::exchange(trouble_, problem) != problem)
    logWarning("problem: ", problem.cause, "; cure: ", problem.cure);
  mustBegin_ = true;
  queue_.clear();
  flushed_.wakeAll();
}

}  // namespace abacus::local_log
