#include "fs/manager/upkeep/after_restore.h"

#include "rpc/task/log.h"
#include "volume/sharing.h"

namespace abacus::upkeep {
namespace {

// How long to wait for servers, which may never come back. After that, any one of a file's servers
// can say whether its data exists.
constexpr Duration kRejoinPatience = 15s;
// Disks that have joined since the backup are not in the map, so there is no knowing when all are
// back. One that comes later still becomes a source: see Regrouper::settle().
constexpr Duration kNewcomersPatience = 3s;
constexpr Duration kRestoreRetryPause = 5s;

Task<> untilServersRejoin(Parts parts) {
  const Instant deadline = parts.clock().now() + kRejoinPatience;
  const auto absent = [&](const ServerInfo& server) {
    return !server.lost && (!parts.engine.peers().reachable(server.id) ||
                            !parts.sessions.connectionOf(server.session));
  };
  const std::vector<ServerInfo>& servers = parts.sessions.map().servers;
  while (std::any_of(servers.begin(), servers.end(), absent) && parts.clock().now() < deadline)
    co_await parts.clock().sleep(100ms);
  if (parts.sessions.map().hasGroups()) co_await parts.clock().sleep(kNewcomersPatience);
  co_await parts.metadata.session().untilValid();
}

// A member that has taken another of the group's places leaves its first to a disk that was
// displaced, which then fills it. A later holder of that place can still become its source.
void vacateFormerPlaces(Group& group, const Group& before) {
  for (size_t place = 0; place < group.members.size(); ++place) {
    Member& member = group.members[place];
    const auto isSame = [&member](const Member& other) { return other.disk == member.disk; };
    if (member != before.members[place] ||
        std::count_if(group.members.begin(), group.members.end(), isSame) == 1)
      continue;
    for (const Member& displaced : before.members) {
      if (group.memberOn(displaced.disk) != nullptr) continue;
      for (Member& each : group.members) {
        if (each.source == displaced.disk) each.source = {};
      }
      member = {displaced.disk, member.since, true};
      break;
    }
  }
}

// Places may have changed hands since the backup. Each goes to the disk that took it last.
Task<> adoptPlaces(Parts parts) {
  catalog::GroupRegister& groups = parts.sessions.groups();
  std::map<GroupId, Group> claimed;
  for (const auto& [disk, shares] : groups.shares()) {
    for (const auto& [id, share] : shares) {
      const Group* known = groups.latest().find(id);
      if (known == nullptr || share.place >= known->members.size()) continue;
      Member& member = claimed.try_emplace(id, *known).first->second.members[share.place];
      if (share.since <= member.since) continue;
      const bool hasSource = !share.complete && groups.shareOf(member.disk, id) != nullptr;
      member = {disk, share.since, !share.complete, hasSource ? member.disk : ServerId{}};
    }
  }
  std::vector<Group> changed;
  for (auto& [id, group] : claimed) {
    vacateFormerPlaces(group, *groups.latest().find(id));
    if (group == *groups.latest().find(id) || !isSound(group)) continue;
    group.version = groups.latest().version + 1;
    changed.push_back(std::move(group));
  }
  co_await groups.change(std::move(changed));
}

// A server that was down during the deletion still has its share, which is too little to read. A
// file that was only cut short has lost spans, and keeps its first stripes.
Task<Result<bool>> wasDeleted(Parts parts, const Layout& layout) {
  for (std::optional<uint64_t> from = 0; from;) {
    const raid::Listing listing = CO_TRY(co_await parts.engine.list(layout, *from));
    if (!listing.stripes.empty()) co_return listing.emptyStores > layout.parityUnits;
    from = listing.next;
  }
  co_return true;
}

using FreedStripes = std::map<ContentId, std::vector<Stripes>>;

// Data that a snapshot or a copy has shared, before the backup or since, is deleted stripe by
// stripe.
Task<Result<FreedStripes>> freedStripes(Parts parts) {
  FreedStripes freed;
  const std::vector<ServerInfo> servers = parts.sessions.map().servers;
  for (const ServerInfo& server : servers) {
    const Caller disk = parts.sessions.connectionOf(server.session);
    for (store::ListFreed request; disk && parts.sessions.map().hasGroups();) {
      const std::vector<ContentPart> page = CO_TRY(co_await disk->call(request));
      if (page.empty()) break;
      request.after = page.back();
      for (const ContentPart& part : page)
        freed[part.content()].push_back({part.firstStripe, part.endStripe});
    }
  }
  co_return std::move(freed);
}

bool readsAnyOf(const Layout& whole, const FreedStripes& freed) {
  for (const ContentPart& run : whole.shared) {
    const auto found = freed.find(run.content());
    const auto isInRun = [&](Stripes each) {
      return each.first < run.endStripe && run.firstStripe < each.end;
    };
    if (found != freed.end() && std::any_of(found->second.begin(), found->second.end(), isInRun))
      return true;
  }
  return false;
}

// A file that shares data has it in several contents, of which any may be gone.
Task<Result<bool>> lostData(Parts parts, const Inode& file, const FreedStripes& freed) {
  if (!catalog::canShare(file)) co_return co_await wasDeleted(parts, file.layout);
  const Layout whole = frozen(file.layout, file.size);
  if (readsAnyOf(whole, freed)) co_return true;
  bool deleted = CO_TRY(co_await wasDeleted(parts, file.layout));
  if (file.layout.shared.empty()) co_return deleted;
  for (auto run = whole.shared.begin(); !deleted && !file.sparse && run != whole.shared.end();
       ++run) {
    const Layout part = narrowed(whole, {run->firstStripe, run->endStripe});
    deleted = CO_TRY(co_await wasDeleted(parts, part));
  }
  co_return deleted;
}

void markLost(Index& index, ScannedInode& file, Batch& batch) {
  file.record->dataLost = true;
  if (!file.isOld()) return batch.put(file.key, encodeRecord(*file.record));
  auto old = catalog::load<catalog::OldValue>(index, file.key);
  if (!old || !*old) return;
  (*old)->value = encodeRecord(*file.record);
  batch.put(file.key, encodeRecord(**old));
}

Task<Result<uint64_t>> markLostFiles(Parts parts) {
  uint64_t lost = 0;
  const FreedStripes freed = CO_TRY(co_await freedStripes(parts));
  for (InodeScan scan(parts.index, true);;) {
    std::vector<ScannedInode> page = CO_TRY(co_await scan.next());
    if (page.empty()) co_return lost;
    const auto reachable = [&](ServerId server) { return parts.engine.peers().reachable(server); };
    std::erase_if(page, [&](const ScannedInode& each) {
      if (!each.record || !each.record->isFile() || each.record->links == 0 ||
          dataBytesOf(*each.record) == 0 || !validate(each.record->layout)) {
        return true;
      }
      const std::set<ServerId> disks =
          disksOf(each.record->layout, parts.sessions.groups().table());
      return std::none_of(disks.begin(), disks.end(), reachable);
    });
    std::vector<Task<std::optional<Result<bool>>>> lists;
    lists.reserve(page.size());
    for (const ScannedInode& each : page)
      lists.push_back(within(parts.clock(), kRejoinPatience, lostData(parts, *each.record, freed)));
    const auto listings = co_await all(std::move(lists));
    Batch batch;
    for (size_t i = 0; i < page.size(); ++i) {
      if (!listings[i] || !*listings[i] || !**listings[i]) continue;
      markLost(parts.index, page[i], batch);
      ++lost;
    }
    parts.index.write(batch);
  }
}

}  // namespace

Task<> checkRestoredCatalog(Parts parts) {
  logInfo("checking the restored catalog against the stores");
  co_await untilServersRejoin(parts);
  co_await adoptPlaces(parts);
  Result<uint64_t> lost = co_await markLostFiles(parts);
  while (!lost) {
    logWarning("cannot check the restored catalog: ", lost.error().describe());
    co_await parts.clock().sleep(kRestoreRetryPause);
    lost = co_await markLostFiles(parts);
  }
  Batch batch;
  batch.erase(makeKey(catalog::kRestoredKey));
  batch.put(makeKey(catalog::kUnsweptKey), "");
  parts.index.write(batch);
  co_await parts.index.sync();
  logInfo("the restore is complete; the data of ", *lost,
          " files is gone, and 'abacus check' names them");
  parts.sessions.admitClients();
}

}  // namespace abacus::upkeep
