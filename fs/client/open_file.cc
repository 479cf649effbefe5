#include "fs/client/open_file.h"

#include <algorithm>

#include "fs/client/client.h"
#include "fs/client/preload.h"
#include "objects/cache/cache.h"
#include "objects/cache/file_data.h"
#include "objects/filter/copy.h"
#include "volume/health.h"

namespace abacus {
namespace {

// More than all clients are likely to write before the servers next report their space.
constexpr uint64_t kLowSpaceBytes = kGiB;

bool lowOnSpace(const VolumeMap& map) {
  return std::any_of(map.servers.begin(), map.servers.end(), [](const ServerInfo& server) {
    return server.up() && server.space.freeBytes < kLowSpaceBytes;
  });
}

// A copy is one small call, under which every byte comes from the stores and goes back with parity.
std::vector<Load> expectedCopy(uint64_t bytes) {
  const auto amount = static_cast<double>(bytes);
  const Flow data{2 * amount / kMiB, 2 * amount, 2};
  return {{.served = {1, 64, 1}}, {.served = data}};
}

}  // namespace

OpenFile::OpenFile(Client& client, std::shared_ptr<LeasedInode> inode, StackTable::Use stack,
                   uint32_t user, bool writable)
    : client_(client),
      inode_(std::move(inode)),
      stack_(std::move(stack)),
      user_(user),
      writable_(writable) {
  client_.openFiles_.emplace(id(), this);
}

OpenFile::~OpenFile() {
  auto entry = client_.openFiles_.find(id());
  while (entry->second != this) ++entry;
  client_.openFiles_.erase(entry);
  if (error_ != 0) client_.lostWrites_.note(id(), error_);
  client_.metadata().leases().close(inode_);
}

Status OpenFile::takeError() {
  if (error_ == 0) return Done{};
  return Error{std::exchange(error_, 0)};
}

Task<Result<Chain>> OpenFile::read(Range range) {
  if (view_) return view_->content->read(range);
  file::Read request{id(), range};
  if (range.offset == 0 && stack_->cut() > 0) {
    request.preload = siblingsToPreload(client_.metadata(), client_.names(), *inode_);
  }
  return stack_->call(std::move(request));
}

Task<Result<file::Written>> OpenFile::write(file::Write request) {
  CO_TRY(takeError());
  request.inode = id();
  request.lockedUnder = lockedUnder();
  const Result<file::Written> written = co_await stack_->call(std::move(request));
  if (!written) error_ = 0;
  co_return written;
}

Task<Status> OpenFile::allocate(file::Allocate request) {
  if (!request.zero && request.range.length > capacityOf(client_.map()).freeBytes) {
    return finished<Status>(Error{ENOSPC});
  }
  request.inode = id();
  request.lockedUnder = lockedUnder();
  return stack_->call(request);
}

Task<Result<Inode>> OpenFile::resize(uint64_t size) {
  return stack_->call(file::Resize{{}, id(), size, lockedUnder()});
}

SessionId OpenFile::lockedUnder() const {
  return lostLocks_ != SessionId{} ? lostLocks_ : client_.locks().lockedUnder(id());
}

// Only this node can have anything that is not durable, even if the cache is elsewhere now.
Task<Status> OpenFile::sync(bool dataOnly) {
  const file::Sync request{id(), dataOnly};
  const Status synced = co_await stack_->meterSync(cache::syncHere(client_.metadata(), request));
  if (const int earlier = client_.lostWrites_.takeForFile(id())) error_ = earlier;
  CO_TRY(takeError());
  co_return synced;
}

Task<Status> OpenFile::flush() {
  if (writable_ && lowOnSpace(client_.map())) return sync(true);
  return finished(takeError());
}

Task<Result<uint64_t>> OpenFile::copyTo(OpenFile& target, Range range, uint64_t targetOffset,
                                        bool dropPrivileges) {
  if (view_) co_return Error{EOPNOTSUPP};
  CO_TRY(target.takeError());
  if (!target.copier_) {
    const Inode source = CO_TRY(co_await client_.stat(id()));
    const uint64_t bytes =
        std::min(range.length, source.size - std::min(source.size, range.offset));
    if (bytes == 0) co_return uint64_t{0};
    const StackTable::Top copier{{{std::string(copy::kKind), ""}}, "", expectedCopy(bytes)};
    auto stack = CO_TRY(client_.stacks_.above(target.id(), source, user_, copier));
    if (!target.copier_) target.copier_.emplace(std::move(stack));
  }
  const copy::Copy request{{}, id(), range, target.id(), targetOffset, dropPrivileges};
  co_return co_await (*target.copier_)->call(request);
}

Task<Result<std::unique_ptr<FilterStream>>> OpenFile::openFilters(std::vector<filter::Spec> specs) {
  if (view_) {
    specs.insert(specs.begin(), view_->filters.begin(), view_->filters.end());
    co_return co_await view_->source->openFilters(std::move(specs));
  }
  const Inode record = CO_TRY(co_await client_.stat(id()));
  co_return FilterStream::open(client_.node(), client_.stacks_, id(), record, user_,
                               std::move(specs));
}

std::optional<Chain> OpenFile::readCached(Range range) {
  const std::shared_ptr<LeasedInode>& leased = client_.metadata().leased(id(), Lease::kShared);
  if (!leased || !leased->data || leased->record.stack.uncached || view_ || stack_->cut() == 0) {
    return std::nullopt;
  }
  const uint64_t size = leased->record.size;
  range.length = std::min(range.length, size - std::min(size, range.offset));
  if (range.length == 0) return Chain();
  return static_cast<cache::FileData&>(*leased->data).peek(range);
}

}  // namespace abacus
