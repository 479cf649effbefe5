#pragma once

#include "rpc/task/clock.h"
#include "volume/access.h"

namespace abacus {

// The manager's signed statement that a restricted credential may use one file, for a while.
struct AccessToken {
  InodeId inode{};
  CredentialId holder{};
  Access access{};
  // When it expires, by the manager's steady clock. Each manager signs with a key of its own, so a
  // token does not outlive the clock that it refers to.
  int64_t expiresAtNs = 0;
  std::string signature;
  // If it is not 0, the one content of the inode that it is for. See GetToken.
  uint64_t generation = 0;
  // It allows writing only while this is VolumeMap::tokenRound.
  uint64_t round = 0;

  bool isFor(const ContentId& content) const {
    return inode == content.inode && (generation == 0 || generation == content.generation);
  }
  bool isOvertaken(const VolumeMap& map) const {
    return access == Access::kWrite && round != map.tokenRound;
  }
};

constexpr Duration kTokenTime = 30s;
// The errno for a token that has expired, or that this manager did not sign.
constexpr int kBadToken = ENOKEY;

std::string signatureOf(const AccessToken& token, const std::string& key);
// What a store asks of each of a restricted peer's requests.
Status checkToken(const std::optional<AccessToken>& token, const std::string& key,
                  int64_t managerNs, const Identity& peer, ContentId content, Access wanted);

// A write to a stripe whose servers do not exist, or are lost, could never be ended. EAGAIN if one
// is not in the map, which may be old.
Status checkServers(const Layout& layout, const VolumeMap& map);
// Writers push their clocks past the timestamps that they see, so a restricted one could use up the
// others' range. It may lead by ten years. Just past that it gets EAGAIN, since clocks differ.
Status checkLead(uint64_t stampMicros, int64_t wallNs);

namespace catalog {

// Asks for a token for the caller itself or, from a server, for the session whose objects it hosts.
// It fails unless the token would allow `wanted`. A file that shares no data has one token for all
// its contents. Otherwise a token is for the content asked for, and none allows writing shared
// data.
struct GetToken {
  static constexpr std::string_view kName = "warden.get-pass";
  using Reply = AccessToken;
  SessionId session{};
  InodeId inode{};
  Access wanted{};
  // One that the file reads or writes.
  std::optional<ContentId> content;
};

// From a host: fails unless the session belongs to that credential.
struct Vouch {
  static constexpr std::string_view kName = "warden.vouch";
  using Reply = Done;
  SessionId session{};
  CredentialId credential{};
};

}  // namespace catalog
}  // namespace abacus
