#include "fs/manager/upkeep/upgrade.h"

#include "rpc/task/log.h"

namespace abacus::upkeep {

constexpr size_t kMostNodesNamed = 20;

Status Upgrader::checkAllCanFollow() const {
  std::vector<std::string> names;
  for (const ServerInfo& server : parts_.sessions.map().servers) {
    const bool gone = server.lost || (server.emptied && !server.up());
    if (gone || server.newestFormat >= kNewestFormat) continue;
    names.push_back(concat("server ", server.address, server.up() ? "" : " (down)"));
  }
  for (const SessionId client : parts_.sessions.clientsBefore(kNewestFormat)) {
    names.push_back(concat("the client with session ", client, " and credential '",
                           parts_.sessions.identityOf(client)->name, "'"));
  }
  if (names.empty()) return Done{};
  if (const size_t count = names.size(); count > kMostNodesNamed) {
    names.resize(kMostNodesNamed);
    names.push_back(concat("and ", count - kMostNodesNamed, " more"));
  }
  return Error{EBUSY, concat("these cannot use format ", kNewestFormat, ": ", join(names, ", "),
                             "; restart them with this release, or remove or unmount them")};
}

// Older nodes are turned away from the moment of the check, and nothing of the new format is made
// before the catalog durably says that it has it.
Answer<Upgrade> Upgrader::handle(Caller /*caller*/, Upgrade /*request*/) {
  co_await parts_.sessions.untilRecovered();
  const uint32_t before = parts_.sessions.map().format;
  if (before >= kNewestFormat) co_return before;
  CO_TRY(checkAllCanFollow());
  parts_.sessions.requireFormat(kNewestFormat);
  Batch batch;
  batch.put(makeKey(catalog::kFormatKey), encodeRecord(kNewestFormat));
  batch.put(makeKey(catalog::kLooseKey), "");
  parts_.index.write(batch);
  co_await parts_.index.sync();
  parts_.sessions.members().setFormat(kNewestFormat);
  mover_.reconsider();
  logInfo("the volume has been upgraded from format ", before, " to ", kNewestFormat);
  co_return before;
}

}  // namespace abacus::upkeep
