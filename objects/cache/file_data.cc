#include "objects/cache/file_data.h"

#include <algorithm>

#include "rpc/task/log.h"

namespace abacus::cache {
namespace {

// Transfers are cut at multiples of this, or of the stripe if that is larger.
constexpr uint64_t kTransferBytes = kMiB;
constexpr size_t kMostExtents = 256;
// What keeping track of one unwritten range takes, so that tiny scattered writes are bounded too.
constexpr uint64_t kExtentOverheadBytes = 256;
// What a transfer takes of the window however small it is, which bounds their number.
constexpr uint64_t kLeastWindowBytes = 16 * kKiB;
constexpr uint64_t kLeastReadBytes = 4 * kKiB;
// Past this a file being written is taken for a stream, whose data is not kept once it is durable.
constexpr uint64_t kStreamBytes = 32 * kMiB;
constexpr Range kEverything{0, kMaxFileBytes};

Range between(uint64_t start, uint64_t end) { return {start, end - std::min(start, end)}; }
bool overlap(Range a, Range b) { return a.offset < b.end() && b.offset < a.end(); }
uint64_t roundDown(uint64_t value, uint64_t unit) { return value / unit * unit; }
uint64_t roundUp(uint64_t value, uint64_t unit) { return roundDown(value + unit - 1, unit); }

uint64_t transferUnit(const Layout& layout) {
  return roundUp(kTransferBytes, layout.stripeBytes());
}

auto useRoute(Route& route) {
  ++route.transfers;
  return Finally([&route] {
    if (--route.transfers == 0) route.quiet.wakeAll();
  });
}

}  // namespace

FileData::FileData(Pool& pool, Layout layout, uint64_t size, bool fresh)
    : pool_(pool),
      layout_(std::move(layout)),
      holder_(pool.metadata().session().id()),
      tailIsClean_(fresh),
      storedEnd_(fresh ? 0 : size),
      soundEnd_(size) {}

FileData::~FileData() {
  pool_.charge(chargedBytes_, 0);
  pool_.chargeUnwritten(chargedUnwritten_, 0);
}

void FileData::recharge() {
  const uint64_t unwritten =
      buffered_.bytes() + buffered_.count() * kExtentOverheadBytes + transferBytes_;
  pool_.chargeUnwritten(std::exchange(chargedUnwritten_, unwritten), unwritten);
  pool_.charge(std::exchange(chargedBytes_, cached_.memoryBytes()), cached_.memoryBytes());
}

void FileData::abandon() {
  abandoned_ = true;
  leaveRing();
  writer_.reset();
  discard(kEverything);
  progress_.wakeAll();
}

uint64_t FileData::evict(Range range, uint64_t most) {
  const uint64_t stopped = cached_.evict(range, most, [this](Range piece) {
    return buffered_.overlaps(piece) ||
           std::any_of(transfers_.begin(), transfers_.end(),
                       [&](const Transfer& each) { return overlap(each.stripes, piece); });
  });
  recharge();
  if (cached_.memoryBytes() == 0) leaveRing();
  return stopped;
}

void FileData::forget(Range range) { evict(range, UINT64_MAX); }

// Goes round the file like a clock's hand, so that no part of a large one is always the victim.
void FileData::shed(uint64_t bytes) {
  evictionCursor_ = evict(between(evictionCursor_, kMaxFileBytes), bytes) % kMaxFileBytes;
}

Range FileData::stored(Range range) const {
  return between(range.offset, std::min(range.end(), storedEnd_));
}

Task<Result<Chain>> FileData::read(std::shared_ptr<Route> route, Range range) {
  for (;;) {
    if (abandoned_) co_return Error{ESTALE};
    const auto outcomes = startFetches(route, range);
    if (outcomes.empty()) break;
    co_await progress_.wait();
    for (const auto& outcome : outcomes) CO_TRY(*outcome);
  }
  Chain data = cached_.read(range);
  pool_.touch(*this);
  pool_.makeRoom();
  co_return data;
}

std::optional<Chain> FileData::peek(Range range) {
  if (abandoned_ || !has(range)) return std::nullopt;
  pool_.touch(*this);
  return cached_.read(range);
}

void FileData::readAhead(const std::shared_ptr<Route>& route, Range range) {
  startFetches(route, range);
}

// Returns the outcomes to come of all the fetches that the range is waiting for.
std::vector<std::shared_ptr<Status>> FileData::startFetches(const std::shared_ptr<Route>& route,
                                                            Range range) {
  std::vector<std::shared_ptr<Status>> outcomes;
  const std::vector<Range> gaps = cached_.gaps(stored(range));
  if (gaps.empty()) return outcomes;
  RangeSet missing;
  missing.add(between(gaps.front().offset, gaps.back().end()));
  for (const Fetch& each : fetches_) {
    if (!missing.remove(each.range).empty()) outcomes.push_back(each.outcome);
  }
  // Less than a stripe would cost more bytes wherever a unit has to be rebuilt.
  const uint64_t unit = pool_.readWindowBytes() < 4 * transferUnit(layout_) ? layout_.stripeBytes()
                                                                            : transferUnit(layout_);
  for (Range part : missing.remove(kEverything)) {
    // Between two fetches there may be only what is cached.
    if (has(part)) continue;
    while (part.length != 0) {
      const uint64_t end = std::min(part.end(), roundUp(part.offset + 1, unit));
      pool_.tasks.spawn(fetch(shared_from_this(), route, between(part.offset, end)));
      outcomes.push_back(fetches_.back().outcome);
      part = between(end, part.end());
    }
  }
  return outcomes;
}

Task<> FileData::fetch(std::shared_ptr<FileData> /*self*/, std::shared_ptr<Route> route,
                       Range range) {
  const auto inUse = useRoute(*route);
  const auto self = fetches_.insert(fetches_.end(), Fetch{range});
  const Finally finish([&] {
    fetches_.erase(self);
    ++pool_.transfersEnded;
    progress_.wakeAll();
  });
  // What is cached now may be newer than the stores' copy, and may be evicted meanwhile.
  self->changed.add(range);
  for (const Range gap : cached_.gaps(range)) self->changed.remove(gap);
  co_await yield();  // whoever started this must find it listed
  const auto permit = co_await pool_.admitRead(std::max(range.length, kLeastReadBytes));
  if (abandoned_ || route->leaving) co_return;

  content::Read request{layout_, range};
  const Result<Chain> data = co_await route->below.call(std::move(request));
  if (!data) *self->outcome = data.error();
  if (data && data->size() != range.length) *self->outcome = Error{EIO};
  if (abandoned_ || !self->outcome->ok()) co_return;
  RangeSet fresh;
  fresh.add(range);
  for (const Range changed : self->changed.remove(kEverything)) fresh.remove(changed);
  pool_.makeRoom();
  for (const Range part : fresh.remove(kEverything)) {
    cached_.assign(part.offset, data->slice(part.offset - range.offset, part.length));
  }
  pool_.touch(*this);
  recharge();
}

void FileData::noteChanged(Range range) {
  for (Fetch& each : fetches_) {
    if (overlap(each.range, range)) each.changed.add(range);
  }
}

void FileData::write(const std::shared_ptr<Route>& route, uint64_t offset, const Chain& data) {
  writer_ = route;
  cached_.assign(offset, data);
  noteChanged({offset, data.size()});
  const Range run = buffered_.add({offset, data.size()});
  const Range whole = between(run.offset, roundDown(run.end(), transferUnit(layout_)));
  if (whole.length >= layout_.stripeBytes()) seal(whole);
  pool_.touch(*this);
  recharge();
  pool_.makeRoom();
}

// Turns what is buffered in the range into transfers, no two of which share a stripe.
void FileData::seal(Range range) {
  const uint64_t stripe = layout_.stripeBytes();
  const uint64_t unit = transferUnit(layout_);
  std::vector<content::Write> requests;
  uint64_t bytes = 0;
  const uint64_t keepBelow = storedEnd_;
  for (Range part : buffered_.remove(range)) {
    storedEnd_ = std::max(storedEnd_, part.end());
    while (part.length != 0) {
      const uint64_t end = std::min(part.end(), roundUp(part.offset + 1, unit));
      const std::vector<Extent>* open = requests.empty() ? nullptr : &requests.back().extents;
      const bool sameStripe = open && (open->back().end() - 1) / stripe == part.offset / stripe;
      const bool hasRoom = open && open->size() < kMostExtents && bytes + end - part.offset <= unit;
      if (!sameStripe && !hasRoom) {
        requests.push_back({{}, layout_, holder_, {}, keepBelow});
        bytes = 0;
      }
      // A stripe that joins a full request must not drag its neighbours in with it.
      const uint64_t last =
          sameStripe && !hasRoom ? std::min(end, roundUp(part.offset + 1, stripe)) : end;
      requests.back().extents.push_back({part.offset, cached_.read(between(part.offset, last))});
      bytes += last - part.offset;
      part = between(last, part.end());
    }
  }
  if (requests.empty()) return;
  const std::shared_ptr<Route> route = writer_;
  auto outer = switchAccount(route->account);
  for (content::Write& request : requests) {
    pool_.tasks.spawn(transfer(shared_from_this(), route, std::move(request)));
  }
  switchAccount(std::move(outer));
}

Task<> FileData::transfer(std::shared_ptr<FileData> /*self*/, std::shared_ptr<Route> route,
                          content::Write request) {
  const auto inUse = useRoute(*route);
  const uint64_t start = request.extents.front().offset;
  const uint64_t stripe = layout_.stripeBytes();
  Transfer mine{++lastTransfer_,
                between(roundDown(start, stripe), roundUp(request.extents.back().end(), stripe))};
  for (const Extent& extent : request.extents)
    mine.bytes += extent.data.size() + kExtentOverheadBytes;
  const auto self = transfers_.insert(transfers_.end(), mine);
  transferBytes_ += mine.bytes;
  const uint64_t failuresBefore = failures_;
  const Finally finish([&] {
    transfers_.erase(self);
    ++pool_.transfersEnded;
    transferBytes_ -= mine.bytes;
    recharge();
    progress_.wakeAll();
  });

  co_await yield();  // the caller's own work comes first
  const auto before = [&](const Transfer& other) { return overlap(other.stripes, mine.stripes); };
  while (std::any_of(transfers_.begin(), self, before)) co_await progress_.wait();
  const auto permit = co_await pool_.admitWrite(std::max(mine.bytes, kLeastWindowBytes));
  if (abandoned_ || failures_ != failuresBefore) co_return;
  const Clock& clock = pool_.metadata().session().clock();
  const Instant began = clock.now();
  const Status written = co_await route->below.call(std::move(request));
  pool_.noteWritten(mine.bytes, clock.now() - began);
  if (abandoned_) co_return;
  if (!written) co_return fail(written.error(), start);
  if (start > kStreamBytes && mine.bytes >= stripe) forget(between(kStreamBytes, start));
}

// Gives up everything unwritten, and takes the file back to a size that has no unwritten parts.
void FileData::fail(const Error& error, uint64_t offset) {
  logWarning("a write to inode ", layout_.content.inode, " failed: ", error.describe());
  for (const Transfer& each : transfers_) offset = std::min(offset, each.stripes.offset);
  for (const Range each : buffered_.remove(kEverything)) offset = std::min(offset, each.offset);
  const int code = error.code == ENOSPC || error.code == EDQUOT ? error.code : EIO;
  ++failures_;
  lastFailure_ = {Error{code}, std::max(offset, soundEnd_)};
  tailIsClean_ = false;
  storedEnd_ = std::min(storedEnd_, lastFailure_.soundSize);
  discard(kEverything);

  Metadata& metadata = pool_.metadata();
  const std::shared_ptr<LeasedInode> inode = owner();
  if (!inode) return;
  if (inode->lease == Lease::kExclusive) {
    inode->record.size = std::min(inode->record.size, lastFailure_.soundSize);
    inode->record.dataVersion = metadata.uniqueNumber();
    metadata.writeBack().noteReshaped(inode);
  }
  metadata.losses().report(inode->id, code);
}

std::shared_ptr<LeasedInode> FileData::owner() const {
  std::shared_ptr<LeasedInode> inode = pool_.metadata().known(layout_.content.inode);
  return inode && inode->data.get() == this ? inode : nullptr;
}

Task<LeasedData::Outcome> FileData::flush() {
  seal(kEverything);
  const std::shared_ptr<LeasedInode> inode = owner();
  return untilTransferred(shared_from_this(),
                          {lastTransfer_, failures_, cuts_, inode ? inode->record.size : 0});
}

Task<LeasedData::Outcome> FileData::untilTransferred(std::shared_ptr<FileData> /*self*/,
                                                     Flush flush) {
  while (!transfers_.empty() && transfers_.front().number <= flush.lastTransfer)
    co_await progress_.wait();
  if (abandoned_) co_return Outcome{Error{ESTALE}};
  if (failures_ != flush.failures) co_return lastFailure_;
  if (cuts_ == flush.cuts) soundEnd_ = std::max(soundEnd_, flush.size);
  co_return Outcome{};
}

void FileData::cutTo(uint64_t size) {
  ++cuts_;
  soundEnd_ = std::min(soundEnd_, size);
  discard(between(size, kMaxFileBytes));
}

void FileData::leave(const Route& route) {
  if (writer_.get() != &route) return;
  seal(kEverything);
  writer_.reset();
}

void FileData::discard(Range range) {
  buffered_.remove(range);
  cached_.erase(range);
  noteChanged(range);
  recharge();
}

Task<Status> FileData::zero(std::shared_ptr<Route> route, Range range) {
  const auto self = shared_from_this();
  const bool wholeTail = range.end() >= kMaxFileBytes;
  if (storedFrom(range.offset)) {
    tailIsClean_ = tailIsClean_ && !wholeTail;
    const Outcome flushed = co_await flush();
    CO_TRY(flushed.status);
    content::Zero request{{}, layout_, holder_, range};
    const Status zeroed = co_await route->below.call(std::move(request));
    if (abandoned_) co_return Error{ESTALE};
    if (!zeroed) {
      discard(range);
      co_return Error{zeroed.code() == ENOSPC ? ENOSPC : EIO};
    }
  }
  discard(range);
  if (wholeTail) {
    tailIsClean_ = true;
    storedEnd_ = std::min(storedEnd_, range.offset);
  }
  co_return Done{};
}

}  // namespace abacus::cache
