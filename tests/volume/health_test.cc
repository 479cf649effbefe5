#include "volume/health.h"

#include "tests/fs/volume_rig.h"

namespace abacus {
namespace {

TEST_CASE("a volume is healthy exactly when it has no problem, also to an older node") {
  for (unsigned state = 0; state < 256; ++state) {
    const auto has = [state](unsigned bit) { return (state >> bit & 1U) != 0; };
    VolumeMap map{.manager = ServerId{1}};
    for (uint32_t id = 1; id <= 3; ++id)
      map.servers.push_back({.id = ServerId{id}, .address = "a", .session = SessionId{id}});
    ServerInfo& server = map.servers.back();
    if (has(0)) server.session = {};
    server.lost = has(0) && has(1);
    server.emptied = has(2);
    server.staleStripes = has(3) ? 7 : 0;
    if (has(4)) server.trouble = Problem{"its disk is slow", "replace it"};
    if (has(5)) map.moves.reason = MoveReason::kRebuilding;
    map.moves.stuckFiles = has(6) ? 1 : 0;
    if (has(7)) map.notices = {{"a cause", "a cure"}};
    CAPTURE(state);
    const std::vector<Problem> problems = problemsOf(map);
    CHECK((healthOf(map) == "healthy") == problems.empty());
    for (const Problem& each : problems) CHECK((!each.cause.empty() && !each.cure.empty()));

    VolumeMap understood = forOlderNode(map);
    understood.notices.clear();
    understood.servers.back().trouble.reset();
    understood.moves.stuckFiles = 0;
    CHECK((healthOf(understood) == "healthy") == problems.empty());
  }
}

TEST_CASE("a host that is down makes the volume unavailable only if stripes may crowd on it") {
  VolumeMap map{.manager = ServerId{1}, .format = kGroupsFormat};
  for (uint32_t id = 1; id <= 12; ++id) {
    map.servers.push_back({.id = ServerId{id},
                           .session = SessionId{id <= 9 ? id : 0},
                           .location = {concat((id - 1) / 3)}});
  }
  CHECK(healthOf(map) == "degraded");
  map.crowded = true;
  CHECK(healthOf(map) == "unavailable");
}

TEST_CASE("a place that cannot be filled is a problem, although every disk is up") {
  VolumeMap map{.manager = ServerId{1}, .servers = {{.id = ServerId{1}, .session = SessionId{1}}}};
  CHECK(healthOf(map) == "healthy");
  map.moves.stalledPlaces = 1;
  CHECK(healthOf(map) == "degraded");
}

TEST_CASE("a server's trouble is a problem until it reports none, also while it is down") {
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("c1");
  catalog::ServerReport report{.diskId = 7, .address = "odd:1"};
  const auto problemsAfterServing = [&](bool thenDie) {
    Endpoint endpoint(rig.world.machine("odd").environment());
    ManagerSession session(endpoint, {rig.world.machine("s1").address()}, [&] { return report; });
    session.start();
    rig.world.runFor(2s);
    if (thenDie) session.stop();
    rig.world.runFor(2s);
    const std::vector<Problem> problems = client.node().session.problems();
    session.stop();
    endpoint.stop();
    return problems;
  };
  report.trouble = Problem{"its disk is slow", "replace it"};
  CHECK(problemsAfterServing(false) ==
        std::vector<Problem>{{"server odd:1: its disk is slow", "replace it"}});
  CHECK(problemsAfterServing(true) ==
        std::vector<Problem>{{"server odd:1 is down: its disk is slow", "replace it"}});
  report.trouble.reset();
  CHECK(problemsAfterServing(false).empty());
}

}  // namespace
}  // namespace abacus
