#include "tools/output/cache_format.h"

#include "rpc/task/text.h"
#include "tools/cli/command.h"

namespace abacus::tools {

std::string sourcesLine(const ReadSources& read) {
  return concat("Read ", formatSize(read.disk), " from the disk cache, ", formatSize(read.clients),
                " from other clients, ", formatSize(read.servers), " from the servers.\n");
}

std::string cacheLines(const CacheReport& caches) {
  std::string text;
  if (!caches.diskPath.empty()) {
    text += concat("The disk cache in ", printable(caches.diskPath), " holds ",
                   formatSize(caches.diskUsedBytes), " of ", formatSize(caches.diskBytes), ".\n");
  }
  if (!caches.address.empty()) {
    text += concat("Caches are shared at ", printable(caches.address), ", and have served ",
                   formatSize(caches.servedBytes),
                   ". Clients nearer than the servers: ", caches.neighbours.size(), ".\n");
  }
  return text + sourcesLine(caches.read);
}

Json sourcesAsJson(const std::optional<ReadSources>& read) {
  if (!read) return {};
  return Json::object(
      {{"disk", read->disk}, {"clients", read->clients}, {"servers", read->servers}});
}

Json cachesAsJson(const std::optional<CacheReport>& caches) {
  if (!caches) return {};
  const Json disk = objectWithPath({{"path", caches->diskPath},
                                    {"size_bytes", caches->diskBytes},
                                    {"used_bytes", caches->diskUsedBytes}});
  const std::vector<Json> neighbours(caches->neighbours.begin(), caches->neighbours.end());
  const Json shared = Json::object({{"address", caches->address},
                                    {"served_bytes", caches->servedBytes},
                                    {"neighbours", neighbours}});
  return Json::object({{"read_bytes", sourcesAsJson(caches->read)},
                       {"disk", caches->diskPath.empty() ? Json() : disk},
                       {"shared", caches->address.empty() ? Json() : shared}});
}

}  // namespace abacus::tools
