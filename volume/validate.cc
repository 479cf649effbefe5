#include <algorithm>

#include "volume/allocation.h"
#include "volume/inode.h"
#include "volume/protocol/store.h"
#include "volume/sharing.h"
#include "volume/spans.h"
#include "volume/sparse.h"

namespace abacus {

namespace {

bool hasSoundSpans(const Layout& layout) {
  const std::vector<Span>& spans = layout.spans;
  const auto badlySized = [](const Span& span) {
    return span.groups.empty() || span.groups.size() > kMostSpanGroups;
  };
  const auto outOfOrder = [](const Span& one, const Span& next) {
    return one.firstStripe >= next.firstStripe;
  };
  return spans.size() <= (layout.grouped() ? kMostSpans : 0) &&
         std::none_of(spans.begin(), spans.end(), badlySized) &&
         std::adjacent_find(spans.begin(), spans.end(), outOfOrder) == spans.end();
}

bool hasSoundRuns(const Layout& layout) {
  uint64_t end = 0;
  for (const ContentPart& run : layout.shared) {
    if (run.firstStripe < end || run.endStripe <= run.firstStripe) return false;
    end = run.endStripe;
  }
  return layout.shared.size() <= (layout.grouped() ? kMostSharedRuns : 0) &&
         end <= kMaxFileBytes / layout.fileBytesPerStripe() + 1;
}

}  // namespace

Status validate(const Layout& layout) {
  const auto& servers = layout.servers;
  bool sound = layout.dataUnits != 0 && layout.width() <= kMaxStripeWidth &&
               (servers.size() == layout.width() || (layout.grouped() && servers.empty())) &&
               layout.unitBytes != 0 && layout.unitBytes % store::kBlockBytes == 0 &&
               layout.stripeBytes() <= kMaxContentBytes && hasSoundSpans(layout) &&
               hasSoundRuns(layout);
  for (auto server = servers.begin(); sound && server != servers.end(); ++server) {
    sound = std::find(servers.begin(), server, *server) == server;
  }
  if (!sound) return Error{EINVAL, "the file's layout is malformed"};
  return Done{};
}

Status validate(const Template& stack) {
  const size_t most = stack.dataUnits == 0 ? 0 : kMaxStripeWidth;
  if (size_t{stack.dataUnits} + stack.parityUnits <= most) return Done{};
  return Error{EINVAL, "the template is malformed"};
}

Status validate(const Inode& record) {
  TRY(validate(record.stack));
  if (!record.isFile()) return Done{};
  if (record.size > kMaxFileBytes) return Error{EINVAL, "the file's size is past the limit"};
  if (record.allocated.size() > kMostAllocatedRanges) {
    return Error{EINVAL, "the file lists too many allocated ranges"};
  }
  TRY(store::validate(record.allocated, kMaxFileBytes));
  return validate(record.layout);
}

}  // namespace abacus
