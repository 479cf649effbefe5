// The part of VersionTable that numbers the inodes of snapshots and forks.

#include "fs/manager/catalog/version_table.h"
#include "fs/manager/records.h"

namespace abacus::catalog {

Moment VersionTable::versionOf(InodeId alias) const {
  if (!isAlias(alias) || isAlias(alias, AliasKind::kMerged)) return {};
  const auto found = aliases_.find(prefixOf(alias));
  return found != aliases_.end() ? found->second.record.version : Moment{};
}

std::optional<VersionTable::Origin> VersionTable::originOf(InodeId alias) const {
  const Moment version = versionOf(alias);
  if (version == Moment{}) return std::nullopt;
  const InodeId inode = withPrefix(aliases_.at(prefixOf(alias)).record.originPrefix, alias);
  // A damaged table must not lead round in a circle: an origin is always older than its alias.
  if (versionOf(inode) >= version) return std::nullopt;
  if (const SnapshotRecord* shown = snapshot(version))
    return Origin{version, inode, version, shown->root};
  const ForkRecord* own = fork(version);
  if (own == nullptr || own->base == Moment{}) return std::nullopt;
  return Origin{version, inode, own->base, own->origin};
}

std::vector<uint32_t> VersionTable::prefixesOf(Moment version) const {
  std::vector<uint32_t> found;
  for (auto each = prefixes_.lower_bound({version, false, 0});
       each != prefixes_.lower_bound({version, true, 0}); ++each) {
    found.push_back(each->second);
  }
  return found;
}

// The numbers come round again after 2^28. Inodes that were merged or restored keep their prefix
// when its fork is gone, so that is passed over too.
uint32_t VersionTable::newPrefix(AliasKind kind) {
  for (;;) {
    counters_.lastPrefix = counters_.lastPrefix % (kAliasPrefixesOfAKind - 1) + 1;
    const uint32_t prefix = aliasPrefix(kind, counters_.lastPrefix);
    bool used = aliases_.contains(prefix);
    const std::string first = makeKey(kInodeKey, withPrefix(prefix, {}));
    (void)index_.scan(first.substr(0, 1 + sizeof prefix), "", [&](auto /*key*/, auto /*value*/) {
      used = true;
      return false;
    });
    if (!used) return prefix;
  }
}

InodeId VersionTable::alias(Moment version, AliasKind kind, InodeId inode) {
  uint32_t& prefix = prefixes_[{version, kind == AliasKind::kMerged, prefixOf(inode)}];
  if (prefix == 0) {
    prefix = newPrefix(kind);
    const Alias& added = aliases_[prefix] = {{version, prefixOf(inode)}, ++lastSerial_};
    saveCounters();
    Batch batch;
    batch.put(makeKey(kAliasKey, prefix), encodeRecord(added.record));
    index_.write(batch);
  }
  if (aliases_.at(prefix).serial > durableSerial_) ++freshUses_;
  return withPrefix(prefix, inode);
}

InodeId VersionTable::aliasIn(Moment version, InodeId inode) {
  const ForkRecord* own = fork(version);
  if (own == nullptr) return alias(version, AliasKind::kSnapshot, inode);
  return alias(version, own->owner != SessionId{} ? AliasKind::kPrivate : AliasKind::kFork, inode);
}

InodeId VersionTable::toOrigin(Moment fork, InodeId inode) {
  if (versionOf(inode) != fork) return alias(fork, AliasKind::kMerged, inode);
  return withPrefix(aliases_.at(prefixOf(inode)).record.originPrefix, inode);
}

InodeId VersionTable::fromOrigin(Moment fork, InodeId inode) {
  const auto found = aliases_.find(prefixOf(inode));
  const bool merged = isAlias(inode, AliasKind::kMerged) && found != aliases_.end() &&
                      found->second.record.version == fork;
  return merged ? withPrefix(found->second.record.originPrefix, inode) : aliasIn(fork, inode);
}

Task<> VersionTable::syncAliases() {
  const uint64_t serial = lastSerial_;
  co_await index_.sync();
  durableSerial_ = std::max(durableSerial_, serial);
}

void VersionTable::forgetAliases(Moment version, Batch& batch) {
  for (auto each = prefixes_.lower_bound({version, false, 0});
       each != prefixes_.end() && std::get<Moment>(each->first) == version;) {
    aliases_.erase(each->second);
    batch.erase(makeKey(kAliasKey, each->second));
    each = prefixes_.erase(each);
  }
}

}  // namespace abacus::catalog
