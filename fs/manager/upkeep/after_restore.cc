#include "fs/manager/upkeep/after_restore.h"

#include "rpc/task/log.h"

namespace abacus::upkeep {
namespace {

// How long to wait for servers, which may never come back. After that, any one of a file's servers
// can say whether its data exists.
constexpr Duration kRejoinPatience = 15s;
constexpr Duration kRestoreRetryPause = 5s;

Task<> untilServersRejoin(Parts parts) {
  const Instant deadline = parts.clock().now() + kRejoinPatience;
  const auto absent = [&](const ServerInfo& server) {
    return !server.lost && !parts.engine.peers().reachable(server.id);
  };
  const std::vector<ServerInfo>& servers = parts.sessions.map().servers;
  while (std::any_of(servers.begin(), servers.end(), absent) && parts.clock().now() < deadline)
    co_await parts.clock().sleep(100ms);
  co_await parts.metadata.session().untilValid();
}

// A server that was down during the deletion still has its share, which is too little to read.
bool wasDeleted(const Layout& layout, const raid::Engine::Listing& listing) {
  return listing.stripes.empty() || listing.emptyStores > layout.parityUnits;
}

Task<Result<uint64_t>> markLostFiles(Parts parts) {
  uint64_t lost = 0;
  for (InodeId after{};;) {
    std::vector<ScannedInode> page = CO_TRY(co_await inodesAfter(parts.index, after));
    if (page.empty()) co_return lost;
    after = page.back().id;
    const auto reachable = [&](ServerId server) { return parts.engine.peers().reachable(server); };
    std::erase_if(page, [&](const ScannedInode& each) {
      return !each.record || !each.record->isFile() || each.record->links == 0 ||
             dataBytesOf(*each.record) == 0 || !validate(each.record->layout) ||
             std::none_of(each.record->layout.servers.begin(), each.record->layout.servers.end(),
                          reachable);
    });
    std::vector<Task<std::optional<Result<raid::Engine::Listing>>>> lists;
    lists.reserve(page.size());
    for (const ScannedInode& each : page)
      lists.push_back(
          within(parts.clock(), kRejoinPatience, parts.engine.list(each.record->layout, 0)));
    const auto listings = co_await all(std::move(lists));
    Batch batch;
    for (size_t i = 0; i < page.size(); ++i) {
      if (!listings[i] || !*listings[i] || !wasDeleted(page[i].record->layout, **listings[i]))
        continue;
      page[i].record->dataLost = true;
      batch.put(makeKey(catalog::kInodeKey, page[i].id), encodeRecord(*page[i].record));
      ++lost;
    }
    parts.index.write(batch);
  }
}

}  // namespace

Task<> checkRestoredCatalog(Parts parts) {
  logInfo("checking the restored catalog against the stores");
  co_await untilServersRejoin(parts);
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
