#include <algorithm>

#include "volume/allocation.h"
#include "volume/inode.h"
#include "volume/protocol/store.h"
#include "volume/sparse.h"

namespace abacus {

Status validate(const Layout& layout) {
  const auto& servers = layout.servers;
  bool sound = layout.dataUnits != 0 && servers.size() <= kMaxStripeWidth &&
               servers.size() == size_t{layout.dataUnits} + layout.parityUnits &&
               layout.unitBytes != 0 && layout.unitBytes % store::kBlockBytes == 0 &&
               layout.stripeBytes() <= kMaxContentBytes;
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
