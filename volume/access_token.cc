#include "volume/access_token.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>

#include <array>

#include "rpc/task/key.h"

namespace abacus {

std::string signatureOf(const AccessToken& token, const std::string& key) {
  std::string text = makeKey('p', token.inode, token.holder, token.access, token.expiresAtNs);
  // In format 1 both are 0, and a store of release 0.1.0 must arrive at the same signature.
  if (token.generation != 0 || token.round != 0)
    text += makeKey('q', token.generation, token.round);
  std::array<unsigned char, EVP_MAX_MD_SIZE> digest{};
  unsigned size = 0;
  require(HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()),
               reinterpret_cast<const unsigned char*>(text.data()), text.size(), digest.data(),
               &size) != nullptr,
          "OpenSSL failed to sign an access token");
  return {digest.begin(), digest.begin() + size};
}

Status checkToken(const std::optional<AccessToken>& token, const std::string& key,
                  int64_t managerNs, const Identity& peer, ContentId content, Access wanted) {
  if (!token || !token->isFor(content) || token->holder != peer.id) return outsideRights();
  TRY(checkAccess(peer.rights, token->access, wanted));
  const std::string expected = signatureOf(*token, key);
  if (key.empty() || token->signature.size() != expected.size() ||
      CRYPTO_memcmp(token->signature.data(), expected.data(), expected.size()) != 0) {
    return Error{kBadToken, "the access token was not signed by this manager"};
  }
  if (managerNs >= token->expiresAtNs) return Error{kBadToken, "the access token has expired"};
  return Done{};
}

Status checkServers(const Layout& layout, const VolumeMap& map) {
  size_t lost = 0;
  for (const ServerId id : layout.servers) {
    const ServerInfo* server = map.find(id);
    if (server == nullptr)
      return Error{EAGAIN, "a layout names a server that is not in the volume"};
    lost += server->lost ? 1 : 0;
  }
  if (lost > layout.parityUnits) return Error{EIO, "too many of a layout's servers are lost"};
  return Done{};
}

Status checkLead(uint64_t stampMicros, int64_t wallNs) {
  constexpr uint64_t kDayMicros = 24h / 1us;
  const uint64_t most =
      static_cast<uint64_t>(std::max<int64_t>(wallNs, 0) / 1000) + 3650 * kDayMicros;
  if (stampMicros <= most) return Done{};
  return Error{stampMicros <= most + kDayMicros ? EAGAIN : EINVAL,
               "the writer's clock is years ahead"};
}

}  // namespace abacus
