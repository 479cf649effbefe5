#include "volume/node/token_cache.h"

#include "volume/node/manager_session.h"

namespace abacus {

constexpr size_t kMostPassesKept = 16384;

Task<Result<Pass>> PassWallet::get(catalog::GetPass request) {
  if (slots_.size() >= kMostPassesKept) {
    std::erase_if(slots_, [](const auto& each) { return each.second.asking.idle(); });
  }
  Slot& slot = slots_[{request.session, request.inode}];
  const auto turn = co_await slot.asking.acquire();
  const Instant now = link_.clock().now();
  if (!slot.pass || now >= slot.freshUntil || slot.pass->access < request.wanted) {
    slot.pass = CO_TRY(co_await link_.call(request));
    slot.freshUntil = now + kPassTime * 2 / 3;
  }
  co_return *slot.pass;
}

std::optional<Pass> PassWallet::peek(SessionId session, InodeId inode) const {
  const auto found = slots_.find({session, inode});
  return found == slots_.end() ? std::nullopt : found->second.pass;
}

void PassWallet::discard(SessionId session, InodeId inode) {
  const auto found = slots_.find({session, inode});
  if (found != slots_.end()) found->second.freshUntil = {};
}

}  // namespace abacus
