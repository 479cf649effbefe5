#pragma once

#include <string_view>

#include "volume/map.h"

// A snapshot or a fork shows each inode of its origin under another number, an alias. An alias
// keeps the lower half of the number, and has an upper half that the manager hands out from above
// all sessions. So every node can tell from a number alone what kind of inode it names.
namespace abacus {

enum class AliasKind : uint8_t {
  // An inode that was made in a fork, under the number that it has in the origin after a merge.
  kMerged,
  kFork,
  // In the private fork of a transaction.
  kPrivate,
  kSnapshot,
};

constexpr uint32_t kFirstAliasPrefix = 0xC0000000;
constexpr uint32_t kAliasPrefixesOfAKind = 0x10000000;

inline uint32_t prefixOf(InodeId inode) { return static_cast<uint64_t>(inode) >> 32; }
inline InodeId withPrefix(uint32_t prefix, InodeId inode) {
  return InodeId{uint64_t{prefix} << 32 | (static_cast<uint64_t>(inode) & UINT32_MAX)};
}
inline uint32_t aliasPrefix(AliasKind kind, uint32_t number) {
  return kFirstAliasPrefix + static_cast<uint32_t>(kind) * kAliasPrefixesOfAKind + number;
}

inline bool isAlias(InodeId inode) { return prefixOf(inode) >= kFirstAliasPrefix; }
inline bool isAlias(InodeId inode, AliasKind kind) {
  return prefixOf(inode) - aliasPrefix(kind, 0) < kAliasPrefixesOfAKind;
}
inline bool isInSnapshot(InodeId inode) { return isAlias(inode, AliasKind::kSnapshot); }
inline Error snapshotIsReadOnly() { return {EROFS, "a snapshot cannot be changed"}; }

// The name under which a directory shows its snapshots, unless it has an entry of that name.
constexpr std::string_view kSnapshotsName = ".snapshots";

}  // namespace abacus
