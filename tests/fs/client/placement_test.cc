#include "tests/sim/cluster.h"
#include "tests/sim/crowd.h"
#include "tests/support/catch.h"

namespace abacus {
namespace {

// The server that the first live object of that kind is on, or empty.
std::string hostOf(Client& client, const std::string& kind) {
  const StatusReport report = client.status();
  for (const ObjectReport& object : report.own.objects) {
    if (object.kind == kind && !object.host.empty()) return object.host;
  }
  return {};
}

Task<> writeSynced(sim::World& world, OpenFile& file, uint64_t& count) {
  for (;; ++count) {
    const file::Write write{.offset = world.random.below(256) * 4 * kKiB,
                            .data = Chain::zeros(4 * kKiB)};
    (co_await file.write(write)).take();
    (co_await file.sync(true)).take();
    co_await world.sleep(50us);
  }
}

Task<> filterToEnd(FilterStream& stream, filter::Output& output) {
  while (!output.finished) output = (co_await stream.next()).take();
}

// Three servers, and a file that was written beside them.
struct Site {
  explicit Site(uint64_t mebibytes = 1, size_t servers = 3, uint64_t stacks = 65536)
      : cluster(world, servers, {.config = {.stacks = stacks}}) {
    // Line N starts with the last digit of N.
    std::string text;
    for (int line = 0; text.size() < kMiB; ++line)
      text += concat(line % 10, std::string(126, 'n'), '\n');
    Client& maker = cluster.client("maker");
    inode = world.run(maker.create({{}, kRootInode, "file", S_IFREG | 0644}))->inode;
    const auto file = world.run(maker.open(inode, 0, true)).take();
    for (uint64_t part = 0; part < mebibytes; ++part) {
      REQUIRE(world.run(file->write({.offset = part * kMiB, .data = Bytes::copyOf(text)})));
    }
    REQUIRE(world.run(maker.syncAll()));
  }

  Client& client(const std::string& name, bool far) {
    sim::SimNetwork& network = world.machine(name).network;
    network.latency = far ? 2ms : 25us;
    network.bytesPerSecond = far ? 12e6 : 1e9;
    return cluster.client(name);
  }

  OpenFile& open(Client& client) {
    return *files.emplace_back(world.run(client.open(inode, 0, true)).take());
  }

  void startGrep(Client& client, const std::string& pattern, filter::Output& output) {
    const filter::Spec grep{"grep", {pattern}};
    streams.push_back(world.run(open(client).openFilters({grep})).take());
    tasks.spawn(filterToEnd(*streams.back(), output));
  }

  sim::World world{1};
  sim::Cluster cluster;
  InodeId inode{};
  uint64_t writes = 0;
  std::array<filter::Output, 2> outputs;
  std::vector<std::unique_ptr<OpenFile>> files;
  std::vector<std::unique_ptr<FilterStream>> streams;
  TaskGroup tasks;
};

TEST_CASE("synced small writes move raid to a server while the link is slow, and then home") {
  Site site;
  Client& client = site.client("client", true);
  site.tasks.spawn(writeSynced(site.world, site.open(client), site.writes));
  site.world.runFor(300ms);
  CHECK(!hostOf(client, "raid").empty());
  site.world.runFor(5s);
  CHECK(hostOf(client, "cache").empty());
  CHECK(client.status().own.migrationCount == 1);

  site.client("client", false);
  site.world.runFor(1500ms);
  CHECK(hostOf(client, "raid").empty());
}

TEST_CASE("an object leaves a server that has become slow for another, and then tries home") {
  Site site;
  Client& client = site.client("client", true);
  site.tasks.spawn(writeSynced(site.world, site.open(client), site.writes));
  site.world.runFor(2s);
  const std::string first = hostOf(client, "raid");
  site.world.machine(first.substr(0, 2)).processor.quota = 0.005;
  site.world.runFor(2s);
  CHECK(!hostOf(client, "raid").empty());
  CHECK(hostOf(client, "raid") != first);

  for (const std::string& name : site.cluster.servers())
    site.world.machine(name).processor.quota = 0.005;
  site.world.runFor(2s);
  // The simulated servers are no slower for their quotas, so that move does not pay.
  const std::vector<MigrationReport> moves = client.status().own.migrations;
  CHECK(moves.end()[-2].host.empty());
  CHECK(moves.back().reason.starts_with("undone"));
}

TEST_CASE("clients that fight over a file meet on one server, and stay there") {
  Site site;
  const std::array clients{&site.client("one", true), &site.client("two", true)};
  for (Client* each : clients)
    site.tasks.spawn(writeSynced(site.world, site.open(*each), site.writes));
  site.world.runFor(1s);
  CHECK(!hostOf(*clients[0], "cache").empty());
  CHECK(hostOf(*clients[0], "cache") == hostOf(*clients[1], "cache"));
  const uint64_t moves = clients[0]->status().own.migrationCount;
  site.world.runFor(10s);
  CHECK(clients[0]->status().own.migrationCount == moves);
}

TEST_CASE(
    "on a slow link a selective filter moves to a server, and any other keeps the link busy") {
  const bool selective = GENERATE(true, false);
  Site site(24);
  Client& reader = site.client("reader", true);
  const Instant began = site.world.now();
  site.startGrep(reader, selective ? "^9" : "n", site.outputs[0]);
  site.world.run(site.tasks.join());
  CHECK(site.outputs[0].records == 24 * (selective ? 819 : 8192));
  // A filter that passes everything does about as well in either place.
  if (selective) CHECK(!hostOf(reader, "filter").empty());
  CHECK(seconds(site.world.now() - began) / (24 * kMiB / 12e6) < (selective ? 0.25 : 1.25));
  CHECK((site.world.machine("reader").network.receivedBytes < 12 * kMiB) == selective);
}

TEST_CASE("a server with room for one filter keeps the one that gains more") {
  Site site(48, 1, 1);
  Client& weak = site.client("weak", true);
  Client& strong = site.client("strong", true);
  site.startGrep(weak, "^[0-5]", site.outputs[0]);
  site.world.runFor(700ms);
  CHECK(!hostOf(weak, "filter").empty());
  site.startGrep(strong, "^[0-2]", site.outputs[1]);
  site.world.runFor(1s);
  CHECK(!hostOf(strong, "filter").empty());
  CHECK(hostOf(weak, "filter").empty());
  site.world.run(site.tasks.join());
  CHECK(site.outputs[0].records == 48 * 4916);
  CHECK(site.outputs[1].records == 48 * 2459);
}

TEST_CASE("a new stack starts where others like it have just done best") {
  Site site;
  Client& client = site.client("client", true);
  site.tasks.spawn(writeSynced(site.world, site.open(client), site.writes));
  site.world.runFor(1s);
  const InodeId other =
      site.world.run(client.create({{}, kRootInode, "other", S_IFREG | 0644}))->inode;
  const auto file = site.world.run(client.open(other, 0, true)).take();
  const StatusReport report = client.status();
  CHECK(std::any_of(report.own.objects.begin(), report.own.objects.end(),
                    [](const ObjectReport& each) {
                      return each.path == "/other" && each.kind == "raid" && !each.host.empty();
                    }));
}

TEST_CASE(
    "what a decision looks at follows the stacks on one server, not the size of the cluster") {
  const sim::CrowdFigures small = sim::simulateCrowd({.servers = 6, .clients = 24, .busy = 24});
  const sim::CrowdFigures large = sim::simulateCrowd({.servers = 18, .clients = 72, .busy = 72});
  CHECK(small.serversPerDecision > 1);
  CHECK(large.serversPerDecision <= 6);
  CHECK(small.stacksPerChoice > 1);
  CHECK(large.stacksPerChoice <= 1.2 * small.stacksPerChoice);
}

}  // namespace
}  // namespace abacus
