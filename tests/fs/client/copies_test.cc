#include "fs/client/warm.h"
#include "objects/cache/file_data.h"
#include "objects/cache/ranges.h"
#include "tests/fs/volume_rig.h"
#include "tests/sim/liar.h"

namespace abacus::testing {
namespace {

Task<> readWholeFile(Client& client, InodeId inode, std::string& text) {
  const std::unique_ptr<OpenFile> file = (co_await client.open(inode, 0, false)).take();
  for (size_t before = SIZE_MAX; before != text.size();) {
    before = text.size();
    const Chain part = (co_await file->read({before, 128 * kKiB})).take();
    text += part.toString();
  }
}

// A room of clients that are near each other, and servers that are far from it.
struct Room : VolumeRig {
  explicit Room(uint64_t bytes, Template stack = {2, 1}, bool far = true) {
    for (uint64_t line = 0; text.size() < bytes; ++line)
      text +=
          concat(line % 10, std::string(40, 'n'), world.random.next(), world.random.next(), '\n');
    text.resize(bytes);
    Client& maker = cluster.client("maker");
    REQUIRE(world.run(maker.setTemplate(kRootInode, stack)));
    inode = make(maker, kRootInode, "file", S_IFREG | 0644);
    for (uint64_t at = 0; at < bytes; at += kMiB) change(maker, at, text.substr(at, kMiB));
    REQUIRE(world.run(maker.syncAll()));
    for (const std::string& server : cluster.servers()) {
      if (!far) break;
      world.machine(server).network.latency = 2ms;
      world.machine(server).network.bytesPerSecond = 4e6;
    }
  }

  void change(Client& client, uint64_t offset, const std::string& data) {
    const auto file = world.run(client.open(inode, 0, true)).take();
    REQUIRE(world.run(file->write({.offset = offset, .data = Bytes::copyOf(data)})));
    REQUIRE(world.run(file->sync(true)));
    text.replace(offset, data.size(), data);
  }

  // Unmounts it first, if it is running.
  Client& mount(const std::string& name, bool disk, bool share = false) {
    if (cluster.running(name)) REQUIRE(world.run(cluster.client(name).finish()));
    cluster.kill(name);
    Client& client = cluster.client(name);
    sim::Machine& machine = world.machine(name);
    if (disk) REQUIRE(world.run(client.node().copies.openDiskCache(machine.disk, name, 64 * kMiB)));
    if (share) REQUIRE(client.node().copies.share(machine.address()));
    return client;
  }

  // Returns where the bytes came from.
  ReadSources readAll(Client& client) {
    const ReadSources before = client.node().copies.report().read;
    std::string found;
    world.run(readWholeFile(client, inode, found));
    REQUIRE((found == text));
    const ReadSources after = client.node().copies.report().read;
    return {after.disk - before.disk, after.clients - before.clients,
            after.servers - before.servers};
  }

  void forget(Client& client) const {
    static_cast<cache::FileData&>(*client.metadata().known(inode)->data).forget(cache::kEverything);
  }

  uint64_t sentByServers() {
    uint64_t bytes = 0;
    for (const std::string& server : cluster.servers())
      bytes += world.machine(server).network.sentBytes;
    return bytes;
  }

  std::string text;
  InodeId inode{};
};

TEST_CASE("after a remount only the stripe that another client changed crosses the link") {
  const Template stack = GENERATE(Template{2, 1}, Template{1, 1}, Template{2, 1, false, true});
  Room room(6 * kMiB + 1234, stack);
  CHECK(room.readAll(room.mount("a", true)).disk == 0);

  Client& again = room.mount("a", true);
  const uint64_t sent = room.sentByServers();
  CHECK(room.readAll(again).servers == 0);
  CHECK(room.sentByServers() - sent < room.text.size() / 200);

  room.change(room.cluster.client("maker"), 3 * kMiB + 5, "X");
  const uint64_t fetched = room.readAll(again).servers;
  CHECK(fetched > 0);
  CHECK(fetched <= uint64_t{stack.dataUnits} * kDefaultUnitBytes);
  CHECK(room.readAll(room.mount("a", true)).servers == 0);
}

TEST_CASE("a client never reads its own older bytes from its disk cache, wherever raid runs") {
  Room room(2 * kMiB);
  room.readAll(room.mount("a", true));
  Client& client = room.mount("a", true);
  const std::string moved = GENERATE("", "raid", "nearby", "cache");
  CHECK(room.readAll(client).servers == 0);
  if (!moved.empty()) REQUIRE(room.world.run(client.pin({"/", moved, Place::kServer})));
  room.change(client, kMiB + 7, "mine");
  REQUIRE(room.world.run(client.pin({"/", "all", Place::kClient})));
  if (moved != "cache") room.forget(client);
  CHECK(room.readAll(client).disk >= kMiB);
}

TEST_CASE("a read that overlaps a write gives one version of a stripe, though half is on disk") {
  Room room(8 * kKiB);
  Client& client = room.mount("a", true, GENERATE(false, true));
  Node& node = client.node();
  const Layout layout = room.world.run(client.stat(room.inode))->layout;
  const content::ReadScope scope{node.pool.newTenure(), 0, 1};
  const nearby::Copies::Source source = [&](content::ReadVersioned request) {
    return node.engine.handle(std::move(request));
  };
  const auto read = [&](Range range) {
    const content::ReadExtents request{layout, range, scope};
    const store::Sparse data = room.world.run(node.copies.read(request, source)).take();
    room.world.runFor(10ms);
    return store::fill(data, range).toString();
  };
  read({0, 4 * kKiB});
  read({0, 4 * kKiB});
  REQUIRE(node.copies.report().read.disk == 4 * kKiB);
  room.change(client, 4 * kKiB - 2, "both");
  CHECK((read({0, 8 * kKiB}) == room.text));
}

TEST_CASE("small files are vouched for with their leases, and a later change is still seen") {
  Room room(100);
  Client& maker = room.cluster.client("maker");
  const InodeId directory = room.make(maker, kRootInode, "tree", S_IFDIR | 0755);
  std::vector<InodeId> files(20);
  for (size_t i = 0; i < files.size(); ++i)
    files[i] = room.makeFile(maker, directory, concat(i), concat("old ", i));
  Client& first = room.mount("a", true);
  for (const InodeId file : files) REQUIRE(room.read(first, file));
  room.readAll(first);

  Client& client = room.mount("a", true);
  room.readAll(client);
  REQUIRE(room.world.run(client.list(directory, "")));
  room.world.runFor(100ms);
  const auto keptOpen = room.world.run(client.open(files[0], 0, false)).take();
  REQUIRE(room.write(maker, files[0], "new 0"));
  CHECK(*room.read(client, files[0]) == "new 0");
  const Instant began = room.world.now();
  for (size_t i = 1; i < files.size(); ++i)
    CHECK(*room.read(client, files[i]) == concat("old ", i));
  CHECK(room.world.now() - began < 4ms);
}

TEST_CASE("a disk cache is used while a server is down, and filled again after a repair") {
  Room room(3 * kMiB);
  room.readAll(room.mount("a", true));
  room.cluster.kill("s3");
  room.world.runFor(5s);
  CHECK(room.readAll(room.mount("a", true)).servers == 0);
  room.change(room.cluster.client("maker"), 9, "while it was away");
  Client& client = room.mount("a", true);
  room.readAll(client);
  room.cluster.startServer("s3");
  room.cluster.runUntilHealed("a");
  room.readAll(room.mount("a", true));
  CHECK(room.readAll(room.mount("a", true)).servers == 0);
}

TEST_CASE("warming skips holes and what is there, and covers what was written and not synced") {
  Room room(kMiB);
  Client& client = room.mount("a", true);
  const auto warm = [&] {
    uint64_t fetched = 0;
    int steps = 0;
    for (Warmed step; !step.finished; ++steps) {
      step = room.world.run(warmStep(client.node(), room.inode, step.offset)).take();
      fetched += step.fetchedBytes;
    }
    REQUIRE(steps <= 3);
    return fetched;
  };
  CHECK(warm() == kMiB);
  CHECK(warm() == 0);
  const auto file = room.world.run(client.open(room.inode, 0, true)).take();
  REQUIRE(room.world.run(file->write({.offset = 1024 * kGiB, .data = Bytes::copyOf("far")})));
  CHECK(warm() == 3);
  CHECK(warm() == 0);
  CHECK(failsWith(room.world.run(warmStep(room.cluster.client("maker").node(), room.inode, 0)),
                  ENOTSUP, "disk_cache=DIR"));
}

TEST_CASE("a filter goes to a server unless the disk cache has the data") {
  Room room(4 * kMiB);
  const bool warmed = GENERATE(false, true);
  if (warmed) room.readAll(room.mount("a", true));
  for (const std::string& server : room.cluster.servers()) {
    room.world.machine(server).network.latency = 25us;
    room.world.machine(server).network.bytesPerSecond = 1e9;
  }
  room.world.machine("a").network.latency = 2ms;
  room.world.machine("a").network.bytesPerSecond = 12e6;
  Client& client = room.mount("a", true);
  const auto file = room.world.run(client.open(room.inode, 0, false)).take();
  const auto stream = room.world.run(file->openFilters({{"grep", {"^7n*11"}}})).take();
  while (!room.world.run(stream->next())->finished) {
  }
  const StatusReport report = client.status();
  const auto filter = std::find_if(report.own.objects.begin(), report.own.objects.end(),
                                   [](const ObjectReport& each) { return each.kind == "filter"; });
  REQUIRE(filter != report.own.objects.end());
  CHECK(filter->host.empty() == warmed);
  CHECK_FALSE(filter->pinned);
  CHECK(report.own.caches->read.disk == (warmed ? room.text.size() : 0));
}

TEST_CASE("eight clients that read the same file at once fetch it about once") {
  Room room(6 * kMiB);
  std::array<std::string, 8> found;
  std::vector<Client*> clients;
  for (size_t i = 0; i < found.size(); ++i)
    clients.push_back(&room.mount(concat('c', i), i % 2 == 0, true));
  const uint64_t sent = room.sentByServers();
  TaskGroup readers;
  for (size_t i = 0; i < found.size(); ++i)
    readers.spawn(readWholeFile(*clients[i], room.inode, found[i]));
  room.world.run(readers.join());
  for (const std::string& each : found) REQUIRE((each == room.text));
  CHECK(room.sentByServers() - sent < room.text.size() * 11 / 10);
}

TEST_CASE("a client reads from another's memory or disk, but not what has changed since") {
  Room room(3 * kMiB + 100 * kKiB + 1);
  const bool disk = GENERATE(false, true);
  room.readAll(room.mount("a", disk, true));
  if (disk) room.mount("a", true, true);
  room.change(room.cluster.client("maker"), kMiB, "new");
  const ReadSources read = room.readAll(room.mount("b", false, true));
  CHECK(read.servers == 2 * kDefaultUnitBytes);
  CHECK(read.clients == room.text.size() - read.servers);
  CHECK(room.cluster.client("b").status().problems.empty());
}

TEST_CASE("with near servers, or a far neighbour, nothing is asked of other clients") {
  const bool farServers = GENERATE(false, true);
  Room room(3 * kMiB, {2, 1}, farServers);
  if (farServers) room.world.machine("a").network.latency = 100ms;
  room.readAll(room.mount("a", true, true));
  CHECK(room.readAll(room.mount("b", false, true)).clients == 0);
  CHECK(room.world.machine("a").network.sentBytes < 64 * kKiB);
}

TEST_CASE("a neighbour that lies, stalls or dies costs a moment and no wrong byte") {
  Room room(3 * kMiB);
  Instant began = room.world.now();
  room.readAll(room.mount("alone", false));
  const Duration alone = room.world.now() - began;

  sim::Liar liar(room.world.machine("liar"), room.cluster.client("liar"));
  liar.lie = static_cast<sim::Liar::Lie>(GENERATE(range(uint64_t{0}, sim::Liar::kLies)));
  room.world.runFor(100ms);
  Client& client = room.mount("a", false, true);
  began = room.world.now();
  CHECK(room.readAll(client).clients == 0);
  CHECK(liar.gets > 0);
  CHECK(room.world.now() - began < alone + 2s);
  const std::vector<Problem> problems = client.status().problems;
  REQUIRE(problems.size() == (liar.lie <= sim::Liar::Lie::kTooMuch ? 1 : 0));
  if (!problems.empty())
    CHECK(problems[0].cause.find("liar:7400 sent wrong bytes") != std::string::npos);
}

TEST_CASE("a restricted client may have a disk cache, and takes no part in sharing") {
  Room room(kMiB + 5);
  room.readAll(room.mount("trusted", false, true));
  room.world.machine("a").network.credential.role = Role::kRestricted;
  room.readAll(room.mount("a", true));
  Client& client = room.mount("a", true);
  CHECK(room.readAll(client).servers == 0);

  CHECK(failsWith(client.node().copies.share("a:7400"), EACCES, "only trusted clients"));
  CHECK(room.world.run(client.node().session.call(sharers::Meet{"a:7400"})).code() == EACCES);
  const Caller neighbour = room.dial(client, "trusted");
  const Inode record = room.world.run(client.stat(room.inode)).take();
  const store::StripeId stripe = store::stripeOf(record.layout.content, 0);
  CHECK(room.world.run(neighbour->call(nearby::Get{{stripe, {}, {0, 4096}}})).code() == EACCES);
  const store::Vouch vouch{client.map().manager, {{stripe, {}, true}}};
  CHECK_FALSE(room.world.run(room.dial(client, "s1")->call(vouch)).ok());
}

}  // namespace
}  // namespace abacus::testing
