#include "objects/cache/seek.h"

#include "objects/cache/ranges.h"
#include "volume/allocation.h"

namespace abacus::cache {
namespace {

// Once one call has read this much, it takes every stripe that holds any data to be all data.
constexpr uint64_t kMostScannedBytes = 2 * kMaxContentBytes;

bool allZeros(const Chain& data) {
  return std::all_of(data.pieces().begin(), data.pieces().end(), [](const Bytes& piece) {
    return piece.view().find_first_not_of('\0') == std::string_view::npos;
  });
}

}  // namespace

// The next run of stripes that hold data, cut to start no earlier and to end within the file.
Task<Result<Range>> Seeker::nextStripes(uint64_t offset) {
  content::FindData find{file_.layout, offset};
  const Range found = CO_TRY(co_await below_.call(std::move(find)));
  co_return between(found.offset, std::min(found.end(), file_.size));
}

// The first offset in the stripes that is in a hole, or in data. Their end if there is none.
Task<Result<uint64_t>> Seeker::scan(Range stripes, bool hole) {
  for (uint64_t at = stripes.offset; at < stripes.end();) {
    const Range listed = nextAllocated(file_, at);
    const bool spent = readBytes_ >= kMostScannedBytes;
    if (listed.offset <= at || spent) {
      if (!hole) co_return at;
      at = spent ? stripes.end() : listed.end();
      continue;
    }
    // The first block that a search for a hole reads nearly always ends it.
    const uint64_t start = roundDown(at, kFileBlockBytes);
    const uint64_t most = hole ? std::clamp(readBytes_, kFileBlockBytes, kMiB) : kMiB;
    const Range range = between(
        start, std::min({start + roundUp(most, kFileBlockBytes), listed.offset, stripes.end()}));
    content::Read read{file_.layout, range};
    const Chain data = CO_TRY(co_await below_.call(std::move(read)));
    readBytes_ += range.length;
    for (uint64_t block = 0; block < range.length; block += kFileBlockBytes) {
      if (allZeros(data.slice(block, kFileBlockBytes)) == hole)
        co_return std::max(at, start + block);
    }
    at = range.end();
  }
  co_return stripes.end();
}

Task<Result<uint64_t>> Seeker::nextHole(uint64_t offset) {
  while (offset < file_.size) {
    const Range stripes = CO_TRY(co_await nextStripes(offset));
    if (stripes.length == 0 || stripes.offset > offset) break;
    offset = CO_TRY(co_await scan(stripes, true));
    if (offset < stripes.end()) break;
  }
  co_return offset;
}

Task<Result<uint64_t>> Seeker::nextData(uint64_t offset) {
  while (offset < file_.size) {
    const Range stripes = CO_TRY(co_await nextStripes(offset));
    if (stripes.length == 0) break;
    offset = CO_TRY(co_await scan(stripes, false));
    if (offset < stripes.end()) co_return offset;
  }
  co_return Error{ENXIO};
}

Answer<file::Seek> seekIn(Handle& below, Inode record, file::Seek request) {
  if (request.offset >= record.size) co_return Error{ENXIO};
  if (!record.sparse) co_return request.hole ? record.size : request.offset;
  Seeker seeker(below, record);
  if (request.hole) co_return co_await seeker.nextHole(request.offset);
  co_return co_await seeker.nextData(request.offset);
}

}  // namespace abacus::cache
