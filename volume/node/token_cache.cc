#include "volume/node/token_cache.h"

#include "volume/node/manager_session.h"

namespace abacus {

constexpr size_t kMostTokensKept = 16384;

Task<Result<AccessToken>> TokenCache::get(catalog::GetToken request) {
  const std::optional<ContentId> content = std::exchange(request.content, std::nullopt);
  if (!content || content->inode == request.inode) {
    Result<AccessToken> token = co_await fill({request.inode}, request);
    if (!token || !content || token->isFor(*content)) co_return token;
  }
  request.content = content;
  co_return co_await fill(*content, request);
}

Task<Result<AccessToken>> TokenCache::fill(ContentId key, catalog::GetToken request) {
  if (slots_.size() >= kMostTokensKept) {
    std::erase_if(slots_, [](const auto& each) { return each.second.asking.idle(); });
  }
  Slot& slot = slots_[{request.session, key}];
  const auto turn = co_await slot.asking.acquire();
  const Instant now = session_.clock().now();
  if (!slot.token || now >= slot.freshUntil || slot.token->access < request.wanted ||
      slot.token->isOvertaken(session_.map())) {
    slot.token = CO_TRY(co_await session_.call(request));
    slot.freshUntil = now + kTokenTime * 2 / 3;
  }
  co_return *slot.token;
}

std::optional<AccessToken> TokenCache::peek(SessionId session, const ContentId& content) const {
  for (const ContentId& key : {ContentId{content.inode}, content}) {
    const auto found = slots_.find({session, key});
    if (found != slots_.end() && found->second.token && found->second.token->isFor(content))
      return found->second.token;
  }
  return std::nullopt;
}

void TokenCache::discard(SessionId session, const ContentId& content) {
  for (const ContentId& key : {ContentId{content.inode}, content}) {
    const auto found = slots_.find({session, key});
    if (found != slots_.end()) found->second.freshUntil = {};
  }
}

void TokenCache::noteReader(const ContentId& content, InodeId file) {
  if (readers_.size() >= kMostTokensKept) earlierReaders_ = std::exchange(readers_, {});
  readers_[content] = file;
}

InodeId TokenCache::readerOf(const ContentId& content) const {
  for (const auto* readers : {&readers_, &earlierReaders_}) {
    if (const auto found = readers->find(content); found != readers->end()) return found->second;
  }
  return content.inode;
}

}  // namespace abacus
