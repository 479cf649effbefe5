// The part of FileData that makes shared stripes the file's own before they are changed.

#include "objects/cache/file_data.h"
#include "objects/cache/ranges.h"
#include "volume/sparse.h"

namespace abacus::cache {

void FileData::adoptLayout(const Layout& layout) {
  layout_.adopt(layout);
  shownChanges_ = syncedChanges_ = layout_.changes();
}

void FileData::thaw() {
  if (!isFrozen(layout())) return;
  layout_.thaw();
  showLayout();
}

Range FileData::bytesOf(Stripes stripes) const {
  const uint64_t bytes = layout().fileBytesPerStripe();
  return between(stripes.first * bytes, stripes.end * bytes);
}

// Two copies of one stripe must not overlap, or the later could undo a write that followed the
// earlier.
Task<> FileData::startOwning(Stripes stripes) {
  while (owning_.overlaps(bytesOf(stripes))) co_await progress_.wait();
  owning_.add(bytesOf(stripes));
}

void FileData::endOwning(Stripes stripes) {
  owning_.remove(bytesOf(stripes));
  progress_.wakeAll();
}

// The shared content may be deleted once this is committed, and would then read as holes.
void FileData::noteOwned(Stripes stripes) {
  layout_.unshare(stripes);
  noteRewritten(bytesOf(stripes));
  showLayout();
  for (Fetch& each : fetches_)
    each.outdated = each.outdated || overlap(each.range, bytesOf(stripes));
}

Task<Status> FileData::copyShared(Route& route, Stripes stripes, content::Write* write) {
  const uint64_t step = kMaxContentBytes / layout().stripeBytes();
  for (uint64_t first = stripes.first; first < stripes.end; first += step) {
    const Stripes part{first, std::min(first + step, stripes.end)};
    co_await startOwning(part);
    const Finally end([&] { endOwning(part); });
    if (!layout_.shares(part)) continue;
    content::Unshare request{{}, narrowed(layout(), part), holder_, part.first, part.end};
    if (write != nullptr) {
      const store::Ranges others = store::subtract({kEverything}, {bytesOf(part)});
      request.extents = store::clip(write->extents, bytesOf(part));
      write->extents = store::clip(write->extents, others);
    }
    CO_TRY(co_await route.below.call(std::move(request)));
    if (abandoned_) co_return Error{ESTALE};
    noteOwned(part);
  }
  co_return Done{};
}

// Only a few at once, since each takes a stripe of memory and may add pieces to the layout.
Task<Status> FileData::own(Route& route, Stripes stripes, content::Write* write) {
  const auto room = co_await copying_.acquire(layout().stripeBytes());
  while (const std::optional<Stripes> joining = stripesToJoin(layout()))
    CO_TRY(co_await copyShared(route, *joining));
  co_return co_await copyShared(route, stripes, write);
}

// The stripes that the request touches, as far as they are adjacent.
std::vector<Stripes> FileData::stripesOf(const content::Write& request) const {
  std::vector<Stripes> touched;
  for (const Range range : store::rangesOf(request.extents)) {
    const Stripes stripes = layout_.stripesOf(range);
    if (touched.empty() || touched.back().end < stripes.first) touched.push_back(stripes);
    touched.back().end = stripes.end;
  }
  return touched;
}

// A stripe of which the write keeps nothing needs no copy: it is the file's own once it is written.
// A scattered write copies those too, so that own() sees all but two of the pieces that it adds.
std::vector<uint64_t> FileData::stripesToCopy(const content::Write& request) const {
  std::vector<uint64_t> copied;
  if (layout().shared.empty()) return copied;
  const std::vector<Stripes> touched = stripesOf(request);
  for (const Stripes stripes : touched) {
    for (uint64_t stripe = stripes.first; stripe < stripes.end; ++stripe) {
      const Range whole = bytesOf({stripe, stripe + 1});
      const Range kept = between(whole.offset, std::min(whole.end(), request.keepBelow));
      if (runAt(layout(), stripe) != nullptr &&
          (touched.size() > 1 ||
           store::bytesIn(store::subtract({kept}, store::rangesOf(request.extents))) != 0)) {
        copied.push_back(stripe);
      }
    }
  }
  return copied;
}

uint64_t FileData::bytesToCopy(const content::Write& request) const {
  const uint64_t each = std::min(layout().fileBytesPerStripe(), request.keepBelow);
  return std::min(stripesToCopy(request).size() * each, kMostCopiedBytes);
}

Task<Status> FileData::writeOverShared(Route& route, content::Write request) {
  // The copy is made beneath the zstd object, where a file's bytes mean nothing.
  content::Write* carried = layout().compressed ? nullptr : &request;
  std::vector<Task<Status>> copies;
  for (const uint64_t stripe : stripesToCopy(request))
    copies.push_back(own(route, {stripe, stripe + 1}, carried));
  if (copies.empty()) copies.push_back(own(route, {0, 0}));
  CO_TRY(firstFailure(co_await all(std::move(copies))));
  if (request.extents.empty()) co_return Done{};

  const std::vector<Stripes> touched = stripesOf(request);
  const Stripes reach{touched.front().first, touched.back().end};
  co_await startOwning(reach);
  const Finally end([&] { endOwning(reach); });
  request.layout = narrowed(layout(), reach);
  request.layout.shared.clear();
  CO_TRY(co_await route.below.call(std::move(request)));
  for (const Stripes stripes : touched) {
    if (layout_.shares(stripes)) noteOwned(stripes);
  }
  co_return Done{};
}

// The file's own generation is cleared first, since a writer that died may have left a copy there.
Task<Status> FileData::zeroStored(Route& route, Range range) {
  const uint64_t bytes = layout().fileBytesPerStripe();
  const Stripes touched = layout_.stripesOf(range);
  const Stripes whole{roundUp(range.offset, bytes) / bytes,
                      range.end() >= kMaxFileBytes ? touched.end : range.end() / bytes};
  const bool shares = layout_.shares(touched);
  if (shares) {
    CO_TRY(co_await own(route, {touched.first, whole.first}));
    CO_TRY(co_await own(route, {whole.end, touched.end}));
  }
  content::Zero request{{}, layout(), holder_, range};
  request.layout.shared.clear();
  CO_TRY(co_await route.below.call(std::move(request)));
  const std::shared_ptr<LeasedInode> inode = owner();
  if (!shares || !inode) co_return Done{};
  noteOwned(whole);
  pool_.metadata().writeBack().noteReshaped(inode);
  co_return Done{};
}

}  // namespace abacus::cache
