#include <algorithm>

#include "objects/store/protocol.h"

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

}  // namespace abacus
