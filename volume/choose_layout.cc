#include "volume/choose_layout.h"

#include <algorithm>
#include <tuple>

#include "rpc/task/environment.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

// Lower is better.
int reluctanceOf(const ServerInfo& server) {
  if (server.lost) return 4;
  if (server.draining) return 3;
  if (server.nearlyFull()) return 2;
  return server.up() ? 0 : 1;
}

// Rendezvous hashing: a new server changes only the layouts that it joins.
uint64_t scoreOf(const ContentId& content, ServerId server) {
  uint64_t score = SeededRandom(static_cast<uint64_t>(content.inode)).next();
  score = SeededRandom(score ^ content.generation).next();
  return SeededRandom(score ^ static_cast<uint64_t>(server)).next();
}

}  // namespace

Result<Layout> chooseLayout(const VolumeMap& map, ContentId content, uint8_t dataUnits,
                            uint8_t parityUnits) {
  const size_t width = size_t{dataUnits} + parityUnits;
  if (dataUnits == 0 || width > kMaxStripeWidth) {
    return Error{EINVAL, concat("a stripe has at least 1 data unit and at most ", kMaxStripeWidth,
                                " units in all")};
  }
  if (width > map.servers.size()) {
    return Error{EINVAL, concat("raid:", dataUnits, '+', parityUnits, " needs ", width,
                                " servers and the volume has ", map.servers.size())};
  }
  std::vector<std::tuple<int, uint64_t, ServerId>> ranked;
  ranked.reserve(map.servers.size());
  for (const ServerInfo& server : map.servers) {
    ranked.emplace_back(reluctanceOf(server), scoreOf(content, server.id), server.id);
  }
  std::sort(ranked.begin(), ranked.end());
  Layout layout{content, dataUnits, parityUnits, kDefaultUnitBytes, {}};
  for (size_t i = 0; i < width; ++i) layout.servers.push_back(std::get<ServerId>(ranked[i]));
  return layout;
}

}  // namespace abacus
