#pragma once

#include <cerrno>
#include <cstdint>
#include <optional>
#include <string>

namespace abacus {

// Each role may do all that the ones before it may.
enum class Role : uint8_t { kRestricted, kClient, kServer, kAdmin };
constexpr Role lastOf(Role) { return Role::kAdmin; }

// Stays the same when a credential is renewed.
enum class CredentialId : uint64_t {};

// What servers hold a restricted client to.
struct Rights {
  // The inode of the directory that it is confined to.
  uint64_t subtree = 1;
  bool readOnly = false;
  // The user that it acts as, whoever it says is asking. That user has the one group.
  std::optional<uint32_t> uid;
  uint32_t gid = 0;
};

// What a credential says of its holder.
struct Identity {
  Role role = Role::kClient;
  std::string name;
  CredentialId id{};
  // In seconds since 1970, or 0 for never.
  int64_t expiresAt = 0;
  Rights rights;

  bool restricted() const { return role == Role::kRestricted; }
  bool expired(int64_t wallNs) const {
    return expiresAt != 0 && wallNs / 1'000'000'000 >= expiresAt;
  }
};

// The name of the credential that a volume is founded with.
constexpr std::string_view kFoundingAdmin = "admin";

// The errno for a credential that has expired or been revoked.
constexpr int kCredentialRefused = EKEYREJECTED;

}  // namespace abacus
