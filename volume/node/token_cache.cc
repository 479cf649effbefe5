#include "volume/node/token_cache.h"

#include "volume/node/manager_session.h"

namespace abacus {

constexpr size_t kMostTokensKept = 16384;

Task<Result<AccessToken>> TokenCache::get(catalog::GetToken request) {
  if (slots_.size() >= kMostTokensKept) {
    std::erase_if(slots_, [](const auto& each) { return each.second.asking.idle(); });
  }
  Slot& slot = slots_[{request.session, request.inode}];
  const auto turn = co_await slot.asking.acquire();
  const Instant now = session_.clock().now();
  if (!slot.token || now >= slot.freshUntil || slot.token->access < request.wanted) {
    slot.token = CO_TRY(co_await session_.call(request));
    slot.freshUntil = now + kTokenTime * 2 / 3;
  }
  co_return *slot.token;
}

std::optional<AccessToken> TokenCache::peek(SessionId session, InodeId inode) const {
  const auto found = slots_.find({session, inode});
  return found == slots_.end() ? std::nullopt : found->second.token;
}

void TokenCache::discard(SessionId session, InodeId inode) {
  const auto found = slots_.find({session, inode});
  if (found != slots_.end()) found->second.freshUntil = {};
}

}  // namespace abacus
