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
  showLayout();
  for (Fetch& each : fetches_)
    each.outdated = each.outdated || overlap(each.range, bytesOf(stripes));
}

Task<Status> FileData::copyShared(Route& route, Stripes stripes) {
  const uint64_t step = kMaxContentBytes / layout().stripeBytes();
  for (uint64_t first = stripes.first; first < stripes.end; first += step) {
    const Stripes part{first, std::min(first + step, stripes.end)};
    co_await startOwning(part);
    const Finally end([&] { endOwning(part); });
    if (!layout_.shares(part)) continue;
    content::Unshare request{{}, narrowed(layout(), part), holder_, part.first, part.end};
    CO_TRY(co_await route.below.call(std::move(request)));
    if (abandoned_) co_return Error{ESTALE};
    noteOwned(part);
  }
  co_return Done{};
}

Task<Status> FileData::joinPieces(Route& route) {
  while (const std::optional<Stripes> stripes = stripesToJoin(layout()))
    CO_TRY(co_await copyShared(route, *stripes));
  co_return Done{};
}

// A stripe of which the write keeps nothing needs no copy: it is the file's own once it is written.
Task<Status> FileData::writeOverShared(Route& route, content::Write request) {
  CO_TRY(co_await joinPieces(route));
  const store::Ranges written = store::rangesOf(request.extents);
  std::vector<Stripes> touched;
  for (const Range range : written) {
    const Stripes stripes = layout_.stripesOf(range);
    if (touched.empty() || touched.back().end < stripes.first) touched.push_back(stripes);
    touched.back().end = stripes.end;
  }
  std::vector<Task<Status>> copies;
  for (const Stripes stripes : touched) {
    for (uint64_t stripe = stripes.first; stripe < stripes.end; ++stripe) {
      const Range whole = bytesOf({stripe, stripe + 1});
      const Range kept = between(whole.offset, std::min(whole.end(), request.keepBelow));
      if (store::bytesIn(store::subtract({kept}, written)) != 0)
        copies.push_back(copyShared(route, {stripe, stripe + 1}));
    }
  }
  CO_TRY(firstFailure(co_await all(std::move(copies))));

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
    CO_TRY(co_await joinPieces(route));
    CO_TRY(co_await copyShared(route, {touched.first, whole.first}));
    CO_TRY(co_await copyShared(route, {whole.end, touched.end}));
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
