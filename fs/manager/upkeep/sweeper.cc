#include "fs/manager/upkeep/sweeper.h"

#include <algorithm>

#include "fs/manager/catalog/share_edit.h"
#include "rpc/task/log.h"
#include "volume/sharing.h"

namespace abacus::upkeep {
namespace {

constexpr Duration kLeastSweepPause = 5s;
constexpr Duration kMostSweepPause = 6h;
// A sweep reads every inode that has data, so it rests this many times as long as it took.
constexpr int kSweepRestRatio = 20;

}  // namespace

void Sweeper::sweepSoon() {
  due_ = true;
  becameDue_.wakeAll();
}

void Sweeper::onSessionReady(SessionId session) {
  for (const ServerInfo& server : parts_.sessions.map().servers) {
    due_ = due_ || server.session == session;
  }
  if (due_) becameDue_.wakeAll();
}

Task<> Sweeper::keepSweeping() {
  Clock& clock = parts_.clock();
  for (Duration took{};;) {
    if (!due_) co_await becameDue_.waitFor(clock, kMostSweepPause);
    co_await clock.sleep(std::max(kLeastSweepPause, kSweepRestRatio * took));
    due_ = false;
    // A restored catalog is not swept until `abacus check --repair`. If it came from the wrong
    // backup, the contents that it does not name are not garbage.
    const auto unswept = parts_.index.get(makeKey(catalog::kUnsweptKey));
    if (!unswept || *unswept) continue;
    const Instant began = clock.now();
    const std::vector<ServerInfo> servers = parts_.sessions.map().servers;
    for (const ServerInfo& server : servers) {
      const Status swept = co_await sweep(server.id);
      if (!swept) logWarning("cannot sweep ", server.address, ": ", swept.error().describe());
    }
    took = clock.now() - began;
  }
}

Task<Status> Sweeper::sweep(ServerId server) {
  for (store::ListContents request;;) {
    // A server that is away is swept when it is ready again.
    const Caller store = parts_.sessions.connectionOf(parts_.sessions.sessionOf(server));
    if (!store) co_return Done{};
    const std::vector<ContentId> page = CO_TRY(co_await store->call(request));
    if (page.empty()) co_return Done{};
    request.after = page.back();

    // A server that missed the writes has no unit to list, but its entries in the ledger must go
    // too.
    std::vector<ServerId> concerned{server};
    for (const ServerInfo& other : parts_.sessions.map().servers) {
      if (other.id != server && other.staleStripes != 0) concerned.push_back(other.id);
    }
    Batch batch;
    for (const ContentId& content : page) {
      if (abandoned(content))
        parts_.ledger.discard({content.inode, content.generation}, concerned, batch);
    }
    parts_.index.write(batch);
  }
}

// Only the session that named a content can commit it as a file's layout, and not once it has been
// discarded.
bool Sweeper::abandoned(const ContentId& content) const {
  if (parts_.sessions.exists(makerOf(content.generation)) &&
      !parts_.ledger.discardedLately(content))
    return false;
  if (catalog::isShared(parts_.index, content)) return false;
  const Result<Inode> file = catalog::storedInode(parts_.index, content.inode);
  if (!file) return file.code() == ESTALE;
  return !file->dataLost && !ownsGeneration(file->layout, content.generation);
}

}  // namespace abacus::upkeep
