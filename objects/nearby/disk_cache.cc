#include "objects/nearby/disk_cache.h"

#include <cstring>

#include "objects/cache/ranges.h"
#include "objects/nearby/entry.h"
#include "rpc/task/log.h"

namespace abacus::nearby {
namespace {

constexpr uint32_t kCacheFormat = 1;
constexpr Duration kDiskPatience = 2s;
constexpr Duration kSavePause = 1s;
// How long a trouble that has not been seen again is still reported.
constexpr Duration kTroubleMemory = 60s;
constexpr uint64_t kMostQueuedBytes = 32 * kMiB;
constexpr size_t kMostChangedBuckets = 1024;
// It leaves a tenth of its disk free, or this if that is less.
constexpr uint64_t kMostReservedBytes = 16 * kGiB;

// At the start of the index.
struct CacheHeader {
  std::array<char, 8> magic{'A', 'b', 'a', 'c', 'a', 'c', 'h', 'e'};
  uint32_t format = kCacheFormat;
  uint32_t formatInverted = ~kCacheFormat;
  uint64_t sizeBytes = 0;
  uint64_t sizeInverted = 0;

  bool whole() const {
    return magic == CacheHeader().magic && format == ~formatInverted && sizeBytes == ~sizeInverted;
  }
};

Task<CacheHeader> readCacheHeader(File& index) {
  CacheHeader header;
  const Result<Bytes> bytes = co_await index.read(0, sizeof header);
  if (bytes && bytes->size() == sizeof header) std::memcpy(&header, bytes->data(), sizeof header);
  co_return header;
}

template <typename T>
struct Awaited {
  std::optional<T> result;
  WaitList done;
  bool late = false;
};

template <typename T>
Task<> runToEnd(Task<T> task, std::shared_ptr<Awaited<T>> awaited, uint32_t& lateCalls) {
  awaited->result.emplace(co_await task);
  awaited->done.wakeAll();
  if (awaited->late) --lateCalls;
}

}  // namespace

Task<Result<std::unique_ptr<DiskCache>>> DiskCache::open(Environment environment, Disk& disk,
                                                         std::string name, uint64_t sizeBytes) {
  const std::string indexName = "index";
  const std::string dataName = "data";
  std::shared_ptr<File> index = CO_TRY(co_await disk.openFileInBackground(indexName));
  std::shared_ptr<File> data = CO_TRY(co_await disk.openFileInBackground(dataName));
  const CacheHeader found = co_await readCacheHeader(*index);
  if (found.whole() && found.format > kCacheFormat) {
    co_return Error{ENOTSUP, concat("the disk cache in ", name, " has format ", found.format,
                                    " and this program reads up to ", kCacheFormat,
                                    "; use a newer abacus, or delete it")};
  }
  const bool damaged = !found.whole() && data->allocatedBytes() != 0;
  Status started = Done{};
  if (!found.whole() || found.sizeBytes != sizeBytes) {
    if (found.whole()) logInfo("the disk cache in ", name, " had another size, so it starts empty");
    CO_TRY(co_await disk.removeFileInBackground(indexName));
    CO_TRY(co_await disk.removeFileInBackground(dataName));
    index = CO_TRY(co_await disk.openFileInBackground(indexName));
    data = CO_TRY(co_await disk.openFileInBackground(dataName));
    const CacheHeader header{.sizeBytes = sizeBytes, .sizeInverted = ~sizeBytes};
    const Bytes bytes = Bytes::copyOf({reinterpret_cast<const char*>(&header), sizeof header});
    started = co_await index->write(0, bytes);
  }
  auto cache = std::make_unique<DiskCache>(environment, disk, name, sizeBytes, index, data);
  if (started) started = co_await cache->parts_->segments.load();
  if (!started) cache->noteFailure(started.error());
  if (damaged) {
    cache->noteTrouble(Trouble::kDamaged, "was damaged, and has started empty",
                       "nothing is lost; if it happens again, check its disk");
  }
  cache->tasks_.spawnUncharged(cache->tend());
  co_return std::move(cache);
}

DiskCache::Parts::Parts(const Geometry& geometry, const std::shared_ptr<File>& indexFile,
                        std::shared_ptr<File> dataFile, Random& random)
    : data(std::move(dataFile)),
      segments(geometry, indexFile, random),
      index(geometry, indexFile,
            [this](const Slot& slot) { return segments.serialOf(slot.segment) == slot.serial; }) {}

DiskCache::DiskCache(Environment environment, Disk& disk, std::string name, uint64_t sizeBytes,
                     std::shared_ptr<File> index, std::shared_ptr<File> data)
    : clock_(environment.clock),
      disk_(disk),
      name_(std::move(name)),
      sizeBytes_(sizeBytes),
      geometry_(sizeBytes),
      parts_(std::make_shared<Parts>(geometry_, std::move(index), std::move(data),
                                     environment.random)) {}

// A call that takes too long runs on, and no other starts until it has ended. So a disk that hangs
// costs one pause, and collects no queue.
template <typename T>
Task<std::optional<T>> DiskCache::patiently(Task<T> task) {
  const auto awaited = std::make_shared<Awaited<T>>();
  tasks_.spawn(runToEnd(std::move(task), awaited, lateCalls_));
  if (!awaited->result) co_await awaited->done.waitFor(clock_, kDiskPatience);
  if (awaited->result) co_return std::move(awaited->result);
  awaited->late = true;
  ++lateCalls_;
  noteTrouble(Trouble::kSlow, "does not answer, so reads go around it", "check its disk");
  co_return std::nullopt;
}

void DiskCache::noteTrouble(Trouble trouble, std::string cause, std::string cure) {
  const Problem problem{concat("the disk cache in ", name_, ' ', cause), std::move(cure)};
  auto& [known, seenAt] = troubles_[trouble];
  if (known != problem || clock_.now() > seenAt + kTroubleMemory)
    logWarning(problem.cause, "; ", problem.cure);
  known = problem;
  seenAt = clock_.now();
}

void DiskCache::noteFailure(const Error& error) {
  if (error.code == ENOSPC || error.code == EDQUOT) {
    noteTrouble(Trouble::kFull, "is on a disk that is nearly full, so it keeps less than its size",
                "free some space there, or lower disk_cache_size");
  } else if (error.code == EBADMSG) {
    noteTrouble(Trouble::kDamaged, "had damaged data, which was read from the volume again",
                "nothing is lost; unless the machine has just lost power, check its disk");
  } else {
    noteTrouble(Trouble::kFailing, "is failing: " + error.describe(),
                "nothing is lost; check its disk, or mount with another disk_cache");
  }
}

std::vector<Problem> DiskCache::problems() const {
  std::vector<Problem> all;
  for (const auto& [trouble, seen] : troubles_) {
    const bool lasts =
        trouble == Trouble::kDeleted || (trouble == Trouble::kSlow && lateCalls_ != 0);
    if (lasts || clock_.now() <= seen.second + kTroubleMemory) all.push_back(seen.first);
  }
  return all;
}

Task<std::vector<Slot>> DiskCache::findSlots(PartsRef parts, StripeId stripe, Range range) {
  co_return co_await parts->index.find(stripe, range);
}

Task<store::Ranges> DiskCache::mayHave(StripeId stripe, Range range) {
  store::Ranges ranges;
  if (!usable()) co_return ranges;
  const auto slots = co_await patiently(findSlots(parts_, stripe, range));
  if (!slots) co_return ranges;
  for (const Slot& slot : *slots) ranges.push_back(cache::intersection(slot.range(), range));
  co_return store::unite(std::move(ranges));
}

Task<std::vector<Piece>> DiskCache::read(PieceId wanted, bool reuse) {
  if (!usable()) co_return std::vector<Piece>();
  auto pieces = co_await patiently(readPieces(parts_, wanted, reuse));
  co_return std::move(pieces).value_or(std::vector<Piece>());
}

Task<std::vector<Piece>> DiskCache::readPieces(PartsRef parts, PieceId wanted, bool reuse) {
  std::vector<Piece> pieces;
  store::Ranges missing{wanted.range};
  const std::vector<Slot> slots = co_await parts->index.find(wanted.stripe, wanted.range);
  for (const Slot& slot : slots) {
    const uint64_t position =
        slot.segment * geometry_.segmentBytes + slot.grain * geometry_.grainBytes();
    const store::Ranges gaps = missing;
    for (const Range gap : gaps) {
      const Range part = cache::intersection(gap, slot.range());
      if (part.length == 0) continue;
      Result<Piece> piece = co_await readEntry(*parts->data, position, slot, part);
      if (parts->segments.serialOf(slot.segment) != slot.serial) break;
      if (!piece) noteFailure(piece.error());
      if (!piece || (piece->id.stripe == wanted.stripe && piece->id.version < wanted.version))
        co_await parts->index.remove(wanted.stripe, slot);
      if (!piece || !wanted.covers(piece->id)) break;
      if (reuse) parts->segments.noteRead(slot.segment, piece->data.size());
      missing = store::subtract(missing, {part});
      pieces.push_back(piece.take());
    }
  }
  co_return std::move(pieces);
}

void DiskCache::keep(Piece piece) {
  if (usable() && queuedBytes_ < kMostQueuedBytes) tasks_.spawn(keepQuietly(std::move(piece)));
}

Task<> DiskCache::keepQuietly(Piece piece) { (void)co_await keepNow(std::move(piece)); }

Task<Status> DiskCache::keepNow(Piece piece) {
  if (usable()) {
    const std::optional<Status> stored = co_await patiently(store(parts_, std::move(piece)));
    if (stored && !*stored) noteFailure(stored->error());
    if (stored && *stored) co_return Done{};
  }
  const std::vector<Problem> known = problems();
  co_return Error{EIO, known.empty() ? "" : concat(known[0].cause, "; ", known[0].cure)};
}

// A piece that does not fit in the rest of a segment is split, so that no space is wasted.
Task<Status> DiskCache::store(PartsRef parts, Piece piece) {
  const uint64_t weight = piece.data.size() + kBlockBytes;
  queuedBytes_ += weight;
  const Finally leave([&] {
    queuedBytes_ -= weight;
    stored_.wakeAll();
  });
  for (Range left = piece.id.range; left.length != 0;) {
    std::optional<Semaphore::Permit> turn;
    turn.emplace(co_await allocating_.acquire());
    const uint64_t head = entryHeadBytes(left.length / kBlockBytes);
    const auto spare = [&] {
      return geometry_.segmentBytes - parts->segments.filledBytes(*filling_);
    };
    if (!filling_ || spare() < head + kBlockBytes) CO_TRY(co_await beginSegment(*parts));
    Piece part = piece.part(left);
    if (head + part.data.size() > spare())
      part = piece.part({left.offset, cache::roundDown(spare() - head, kBlockBytes)});
    const Chain entry = entryOf(part);
    const uint64_t segment = *filling_;
    const uint64_t offset = parts->segments.filledBytes(segment);
    parts->segments.noteFilled(segment, cache::roundUp(entry.size(), geometry_.grainBytes()));
    const auto busy = busy_.insert(segment);
    const Finally written([&] { busy_.erase(busy); });
    turn.reset();

    CO_TRY(co_await parts->data->write(segment * geometry_.segmentBytes + offset, entry));
    const Slot slot{.serial = parts->segments.serialOf(segment),
                    .segment = static_cast<uint16_t>(segment),
                    .grain = static_cast<uint16_t>(offset / geometry_.grainBytes()),
                    .firstBlock = static_cast<uint16_t>(left.offset / kBlockBytes),
                    .blocks = static_cast<uint16_t>(part.id.range.length / kBlockBytes)};
    co_await parts->index.add(piece.id.stripe, slot);
    left = cache::between(part.id.range.end(), left.end());
  }
  if (parts->index.changedBuckets() >= kMostChangedBuckets) work_.wakeAll();
  if (parts->index.changedBuckets() >= 4 * kMostChangedBuckets) co_await save(parts);
  co_return Done{};
}

int64_t DiskCache::roomBytes() const {
  const Space space = disk_.space();
  if (space.totalBytes == 0) return INT64_MAX;
  return static_cast<int64_t>(space.freeBytes -
                              std::min(space.totalBytes / 10, kMostReservedBytes));
}

// The table is written first, so that after a kill no slot names a segment that has been reused.
Task<std::optional<uint64_t>> DiskCache::dropSegment(Parts& parts) {
  const std::optional<uint64_t> victim = parts.segments.findVictim(busy_);
  if (!victim) co_return victim;
  if (filling_ == victim) filling_.reset();
  parts.segments.release(*victim);
  (void)co_await parts.segments.save();
  (void)co_await parts.data->discard(*victim * geometry_.segmentBytes, geometry_.segmentBytes);
  co_return victim;
}

Task<Status> DiskCache::beginSegment(Parts& parts) {
  filling_.reset();
  const bool cramped = roomBytes() < static_cast<int64_t>(geometry_.segmentBytes);
  if (cramped) noteFailure({ENOSPC});
  std::optional<uint64_t> segment = parts.segments.findFree();
  if (cramped || !segment) {
    // All the segments of a small cache may be being written to.
    while (!busy_.empty() && !parts.segments.findVictim(busy_))
      co_await stored_.waitFor(clock_, 1ms);
    segment = co_await dropSegment(parts);
    if (!segment) co_return Error{ENOSPC};
  }
  parts.segments.begin(*segment);
  filling_ = segment;
  co_return Done{};
}

Task<Done> DiskCache::save(PartsRef parts) {
  const auto turn = co_await saving_.acquire();
  Status saved = co_await parts->segments.save();
  if (!saved) noteFailure(saved.error());
  saved = co_await parts->index.save();
  if (!saved) noteFailure(saved.error());
  co_return Done{};
}

Task<> DiskCache::tend() {
  for (const PartsRef parts = parts_; !parts->data->deleted();) {
    co_await save(parts);
    // Others may fill the disk too. One that punches no holes gives nothing back.
    for (int64_t before = INT64_MIN; roomBytes() < 0 && roomBytes() > before;) {
      const auto turn = co_await allocating_.acquire();
      before = roomBytes();
      noteFailure({ENOSPC});
      co_await dropSegment(*parts);
    }
    co_await work_.waitFor(clock_, kSavePause);
  }
  parts_.reset();
  noteTrouble(Trouble::kDeleted, "was deleted, so this mount goes on without one",
              "nothing is lost; mount again to start a new one");
}

Task<> DiskCache::finish() {
  while (usable() && queuedBytes_ != 0) co_await stored_.waitFor(clock_, kSavePause);
  if (usable()) co_await patiently(save(parts_));
}

}  // namespace abacus::nearby
