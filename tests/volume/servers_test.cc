#include "volume/servers.h"

#include "tests/sim/model_cluster.h"
#include "tests/support/catch.h"

namespace abacus::servers_test {
namespace {

std::vector<ServerId> idsOf(const ServerDisks& server) {
  std::vector<ServerId> ids;
  ids.reserve(server.disks.size());
  for (const ServerInfo& disk : server.disks) ids.push_back(disk.id);
  return ids;
}

TEST_CASE("a location is a host with or without a rack, and is printed as it was given") {
  CHECK(*parseLocation("node-1.example") == Location{"node-1.example", ""});
  CHECK(*parseLocation("row_2/fe80::1") == Location{"fe80::1", "row_2"});
  const std::string longest(kMostLocationNameBytes, 'x');
  const std::vector<std::string> texts{"a", "r/a", longest + '/' + longest};
  for (const std::string& text : texts) CHECK(formatLocation(*parseLocation(text)) == text);
}

TEST_CASE("a location with a part that is empty, too long or oddly spelt is refused by name") {
  const std::string tooLong(kMostLocationNameBytes + 1, 'x');
  const std::vector<std::string> texts{"",    "/",     "r/",    "/a",    "z/r/a",
                                       "a b", "r\n/a", "h\xE9", tooLong, tooLong + "/a"};
  for (const std::string& text : texts) {
    CAPTURE(text);
    const Result<Location> parsed = parseLocation(text);
    REQUIRE(parsed.code() == EINVAL);
    CHECK(parsed.error().message.starts_with("'" + text + "'"));
  }
}

TEST_CASE("a server sums its disks that are not lost, and is up while any of them is") {
  // Each of three disks is up, down, lost or draining.
  for (unsigned states = 0; states < 64; ++states) {
    CAPTURE(states);
    VolumeMap map;
    sim::addDisk(map, {"other"});
    Space kept;
    uint64_t upFreeBytes = 0;
    bool draining = true;
    for (unsigned i = 0; i < 3; ++i) {
      const unsigned state = states >> (2 * i) & 3U;
      ServerInfo& disk = sim::diskOf(map, sim::addDisk(map, {"host"}, 100 << i));
      disk.space.freeBytes = 10 << i;
      if (state == 1 || state == 2) disk.session = {};
      disk.lost = state == 2;
      disk.draining = state == 3;
      if (disk.lost) continue;
      kept = {kept.totalBytes + disk.space.totalBytes, kept.freeBytes + disk.space.freeBytes};
      upFreeBytes += disk.up() ? disk.space.freeBytes : 0;
      draining = draining && disk.draining;
    }
    const std::vector<ServerDisks> servers = serversOf(map);
    REQUIRE(servers.size() == 2);
    REQUIRE(idsOf(servers[1]) == std::vector{ServerId{2}, ServerId{3}, ServerId{4}});
    const ServerInfo& whole = servers[1].whole;
    CHECK(whole.up() == (upFreeBytes != 0));
    CHECK(whole.lost == (kept.totalBytes == 0));
    if (whole.lost) continue;
    CHECK(whole.draining == draining);
    CHECK(whole.space.totalBytes == kept.totalBytes);
    CHECK(whole.space.freeBytes == (whole.up() ? upFreeBytes : kept.freeBytes));
  }
}

TEST_CASE("extra disks go with the own directory that replaced a lost one at their address") {
  VolumeMap map;
  for (int i = 0; i < 3; ++i) sim::addDisk(map, {"host"});
  map.servers[0].lost = true;
  map.servers[0].session = {};
  map.servers[2].extra = false;
  CHECK(inSameSlot(map.servers[0], map.servers[2]));
  CHECK(!inSameSlot(map.servers[1], map.servers[2]));
  const std::vector<ServerDisks> servers = serversOf(map);
  REQUIRE(servers.size() == 2);
  CHECK(idsOf(servers[0]) == std::vector{ServerId{1}});
  CHECK(idsOf(servers[1]) == std::vector{ServerId{3}, ServerId{2}});

  map.servers[0].standIn = map.servers[0].emptied = true;
  CHECK(serversOf(map).size() == 1);
}

}  // namespace
}  // namespace abacus::servers_test
