#include "rpc/task/text.h"
#include "tests/sim/data_plane.h"
#include "tests/support/catch.h"
#include "volume/choose_layout.h"

namespace abacus::raid {
namespace {

std::string noise(Random& random, size_t size) {
  std::string text(size + 8, '\0');
  for (size_t at = 0; at < size; at += 8) {
    const uint64_t word = random.next() | 0x0101010101010101;
    std::copy_n(reinterpret_cast<const char*>(&word), 8, &text[at]);
  }
  text.resize(size);
  return text;
}

// A volume as wide as one file's stripe, and a client.
struct Rig {
  Rig(uint8_t dataUnits, uint8_t parityUnits, uint32_t unitBytes = kDefaultUnitBytes,
      uint64_t seed = 1)
      : layout(sim::DataPlane::layout(2, dataUnits, parityUnits, unitBytes)),
        world(seed),
        plane(world, layout.servers.size()) {
    plane.joined("c1");
  }

  Engine& engine(const std::string& name = "c1") { return *plane.joined(name).engine; }
  content::Write writing(uint64_t offset, const std::string& data, const std::string& by = "c1") {
    return {{}, layout, plane.joined(by).session->id(), {{offset, Bytes::copyOf(data)}}};
  }
  Status write(uint64_t offset, const std::string& data, const std::string& by = "c1") {
    return world.run(engine(by).handle(writing(offset, data, by)));
  }
  Status zero(Range range) {
    return world.run(
        engine().handle(content::Zero{{}, layout, plane.joined("c1").session->id(), range}));
  }
  std::string read(uint64_t offset, uint64_t length, const std::string& by = "c1") {
    const auto data = world.run(engine(by).handle(content::Read{layout, {offset, length}}));
    return data ? data->toString() : concat("errno ", data.code());
  }
  Range findData(uint64_t from) {
    return world.run(engine().handle(content::FindData{layout, from})).take();
  }
  uint64_t storedBytes() {
    world.runFor(500ms);
    uint64_t total = 0;
    for (const std::string& name : plane.servers()) total += plane.node(name).store->usedBytes();
    return total;
  }
  void stopServer(const std::string& name) {
    plane.kill(name);
    world.runFor(1s);
  }

  Layout layout;
  sim::World world;
  sim::DataPlane plane;
};

template <typename T>
void startOn(TaskGroup& group, Task<T> task, std::optional<T>& outcome) {
  group.spawn(detail::storeResult(std::move(task), outcome));
}

VolumeMap mapOf(uint32_t servers) {
  VolumeMap map;
  for (uint32_t id = 1; id <= servers; ++id) {
    map.servers.push_back({.id = ServerId{id}, .session = SessionId{id}, .space = {1000, 500}});
  }
  return map;
}

std::string serversOf(const VolumeMap& map, uint64_t inode, uint8_t dataUnits) {
  std::string text;
  const Layout layout = chooseLayout(map, {InodeId{inode}, 7}, dataUnits, 1).take();
  for (const ServerId id : layout.servers) text += concat(id);
  return text;
}

TEST_CASE("placement is pinned, even, and shuns servers that should take no new files") {
  VolumeMap map = mapOf(6);
  CHECK(serversOf(map, 2, 2) == "156");
  CHECK(serversOf(map, uint64_t{5} << 32, 5) == "142356");
  std::map<char, int> firsts;
  for (uint64_t inode = 0; inode < 3000; ++inode) ++firsts[serversOf(map, inode, 2)[0]];
  for (const auto& [server, count] : firsts) CHECK(std::abs(count - 500) < 75);

  map.servers[0].draining = true;
  map.servers[1].space.freeBytes = 0;
  map.servers[2].session = {};
  CHECK(serversOf(map, 2, 5).substr(3) == "321");
  CHECK(chooseLayout(map, {}, 6, 1).error().message ==
        "raid:6+1 needs 7 servers and the volume has 6");
  CHECK(chooseLayout(map, {}, 0, 1).code() == EINVAL);
}

TEST_CASE("parity is pinned, and any k units give back the data") {
  std::vector<Sparse> units;
  for (const char* text : {"\x01", "ab", "", "wxyz"}) {
    store::extend(units.emplace_back(), 0, Bytes::copyOf(text));
  }
  const std::vector<Sparse> parity = parityOf(units, 2);
  CHECK(store::fill(parity[0], {0, 4}).toString() == "\x1a\x11\x13\xc0");
  CHECK(store::fill(parity[1], {0, 4}).toString() == "\x60\x82\x6e\xe0");
  units.insert(units.end(), parity.begin(), parity.end());
  for (unsigned mask = 0; mask < 64; ++mask) {
    if (UnitSet(mask).count() != 4) continue;
    std::vector<size_t> numbers;
    std::vector<Sparse> kept;
    for (size_t unit = 0; unit < 6; ++unit) {
      if (!UnitSet(mask)[unit]) continue;
      numbers.push_back(unit);
      kept.push_back(units[unit]);
    }
    const std::vector<Sparse> data = reconstruct(kept, numbers, {0, 1, 2, 3});
    for (size_t unit = 0; unit < 4; ++unit) {
      CHECK(store::fill(data[unit], {0, 4}).toString() ==
            store::fill(units[unit], {0, 4}).toString());
    }
  }
}

TEST_CASE("a content behaves as an array of bytes while up to m servers come and go") {
  const auto shape = GENERATE(10, 30, 11, 12, 21, 32, 42);
  const uint64_t seed = GENERATE(1, 2, 3);
  CAPTURE(shape, seed);
  Rig rig(shape / 10, shape % 10, 40 * kKiB, seed);
  Random& random = rig.world.random;
  std::string model(3 * rig.layout.stripeBytes(), '\0');
  const auto randomRange = [&] {
    const uint64_t offset = random.below(2) == 0 ? random.below(model.size())
                                                 : 4096 * random.below(model.size() / 4096);
    const uint64_t most = random.below(3) == 0 ? model.size() : 9000;
    return Range{offset, std::min(random.below(most), model.size() - offset)};
  };
  for (int step = 0; step < 90; ++step) {
    if (step % 30 == 10) {
      for (int down = 0; down < shape % 10; ++down) {
        rig.plane.kill(rig.plane.servers()[1 + random.below(rig.layout.servers.size() - 1)]);
      }
    }
    if (step % 30 == 29) rig.plane.runUntilHealed();
    const std::string by = random.below(2) == 0 ? "c1" : "c2";
    const Range range = randomRange();
    if (random.below(5) == 0) {
      REQUIRE(rig.zero(range));
      model.replace(range.offset, range.length, range.length, '\0');
    } else {
      const std::string data = noise(random, range.length);
      content::Write request = rig.writing(range.offset, data, by);
      // Past the last byte that is not zero, it makes no difference whether bytes are kept.
      if (random.below(2) == 0) request.keepBelow = model.find_last_not_of('\0') + 1;
      REQUIRE(rig.world.run(rig.engine(by).handle(request)));
      model.replace(range.offset, range.length, data);
    }
    const Range part = randomRange();
    REQUIRE((rig.read(part.offset, part.length, by) == model.substr(part.offset, part.length)));
    const size_t firstData = model.find_first_not_of('\0', part.offset);
    const Range found = rig.findData(part.offset);
    REQUIRE((firstData == std::string::npos || (found.length != 0 && found.offset <= firstData)));
  }
  CHECK((rig.read(0, model.size()) == model));
  for (uint64_t stripe = 0; stripe < 3; ++stripe)
    CHECK(rig.plane.flawIn(rig.layout, stripe).empty());
}

TEST_CASE("holes take no space, and are found and made at any offset") {
  Rig rig(2, 1);
  const uint64_t far = uint64_t{1} << 60;
  REQUIRE(rig.write(0, std::string(100, 'a')));
  CHECK(rig.storedBytes() == 200);
  REQUIRE(rig.write(far, "b"));
  CHECK(rig.findData(7) == Range{7, 512 * kKiB - 7});
  CHECK(rig.findData(kMiB) == Range{far, 512 * kKiB});
  REQUIRE(rig.zero({40, UINT64_MAX}));
  CHECK(rig.read(38, 4) == std::string("aa\0\0", 4));
  CHECK(rig.findData(kMiB) == Range{});
  CHECK(rig.storedBytes() == 80);

  for (uint64_t stripe = 2; stripe < 600; ++stripe) REQUIRE(rig.write(stripe * 512 * kKiB, "c"));
  REQUIRE(rig.zero({kMiB, 590 * 512 * kKiB}));
  CHECK(rig.findData(kMiB) == Range{592 * 512 * kKiB, 8 * 512 * kKiB});
}

TEST_CASE("malformed requests are refused and change nothing") {
  Rig rig(2, 1);
  content::Write overlapping = rig.writing(10, "abc");
  overlapping.extents.push_back({11, Bytes::copyOf("d")});
  CHECK(rig.world.run(rig.engine().handle(overlapping)).code() == EINVAL);
  CHECK(rig.write(UINT64_MAX - 1, "abc").code() == EINVAL);
  CHECK(rig.read(0, kMaxContentBytes + 1) == concat("errno ", EINVAL));
  rig.layout.servers[1] = rig.layout.servers[0];
  CHECK(rig.write(0, "abc").code() == EINVAL);
  CHECK(rig.storedBytes() == 0);
}

TEST_CASE("a small overwrite takes two rounds, one flush per store, and little traffic") {
  Rig rig(4, 1);
  REQUIRE(rig.write(0, noise(rig.world.random, kMiB)));
  rig.world.runFor(1s);
  const uint64_t flushes = rig.world.machine("s2").disk.flushes;
  const auto account = std::make_shared<Account>(rig.world);
  account->blockedCallers = std::make_shared<uint32_t>(1);
  const content::Write request = rig.writing(8192, std::string(4096, 'x'));
  REQUIRE(rig.world.run(chargedTo(account, rig.engine().handle(request))));
  const Traffic& traffic = account->network.total;
  CHECK(traffic.rounds == 2);
  CHECK(traffic.requestBytes + traffic.replyBytes < 3 * 4096 + 1200);
  CHECK(rig.world.machine("s2").disk.flushes == flushes + 1);
}

TEST_CASE("many small files written at once share a few flushes") {
  Rig rig(2, 1);
  std::vector<Answer<content::Write>> writes;
  for (uint64_t inode = 10; inode < 510; ++inode) {
    content::Write request = rig.writing(0, std::string(1000, 'x'));
    request.layout.content.inode = InodeId{inode};
    request.keepBelow = 0;
    writes.push_back(rig.engine().handle(request));
  }
  const uint64_t flushes = rig.world.machine("s2").disk.flushes;
  for (const Status& written : rig.world.run(all(std::move(writes)))) REQUIRE(written);
  CHECK(rig.world.machine("s2").disk.flushes - flushes <= 10);
}

TEST_CASE("a server that returns is sent only what it missed, and serves nothing stale") {
  Rig rig(2, 1);
  std::string model = noise(rig.world.random, 4 * kMiB);
  REQUIRE(rig.write(0, model));
  rig.stopServer("s2");
  model.replace(256 * kKiB, 3, "new");
  REQUIRE(rig.write(256 * kKiB, "new"));
  CHECK(rig.plane.map().servers[1].staleStripes == 1);

  // It cannot catch up without s3, and must not pass off what it has.
  rig.stopServer("s3");
  const uint64_t received = rig.world.machine("s2").network.receivedBytes;
  rig.plane.joined("s2");
  std::optional<Result<Chain>> data;
  TaskGroup reading;
  startOn(reading, rig.engine().handle(content::Read{rig.layout, {256 * kKiB, 3}}), data);
  rig.world.runFor(20s);
  CHECK(!data);

  rig.plane.runUntilHealed();
  rig.world.run(reading.join());
  CHECK((*data)->toString() == "new");
  CHECK(rig.world.machine("s2").network.receivedBytes - received < 600 * kKiB);
  rig.stopServer("s3");
  CHECK((rig.read(0, model.size()) == model));
}

TEST_CASE(
    "with more than m servers down a write waits, can be cancelled, and ends on their return") {
  Rig rig(2, 1);
  rig.stopServer("s2");
  rig.stopServer("s3");
  std::optional<Status> cancelled;
  std::optional<Status> written;
  TaskGroup first;
  TaskGroup second;
  startOn(first, rig.engine().handle(rig.writing(0, "never")), cancelled);
  startOn(second, rig.engine().handle(rig.writing(2, "later")), written);
  rig.world.runFor(90s);
  CHECK(!written);
  first.cancel();
  rig.plane.node("s3");
  rig.world.run(second.join(), 5s);
  CHECK(written->ok());
  CHECK(rig.read(0, 7) == std::string("\0\0later", 7));
}

TEST_CASE("a dead client's write to a degraded stripe is rolled forward or back, whole") {
  const bool reachedBoth = GENERATE(false, true);
  Rig rig(2, 1, 4096);
  const std::string before = noise(rig.world.random, 8192);
  const std::string after = noise(rig.world.random, 8192);
  REQUIRE(rig.write(0, before));
  rig.stopServer("s2");
  if (!reachedBoth) rig.world.fabric.partition("c1", "s3");
  std::optional<Status> written;
  startOn(rig.plane.node("c1").tasks, rig.engine().handle(rig.writing(0, after)), written);
  rig.world.runFor(150us);
  rig.plane.cutPower("c1");
  REQUIRE(!written);

  const std::string& expected = reachedBoth ? after : before;
  CHECK((rig.read(0, 8192, "c2") == expected));
  rig.world.fabric.heal();
  rig.plane.runUntilHealed();
  CHECK(rig.plane.flawIn(rig.layout, 0).empty());
  CHECK((rig.read(0, 8192, "c2") == expected));
}

TEST_CASE(
    "when one server of 2+1 fills first, overwrites give ENOSPC and earlier data still reads") {
  Rig rig(2, 1);
  const std::string before = noise(rig.world.random, 2 * kMiB);
  REQUIRE(rig.write(0, before));
  sim::SimDisk& disk = rig.world.machine("s3").disk;
  disk.capacityBytes = disk.usedBytes() + 300 * kKiB;
  rig.world.runFor(1s);
  CHECK(rig.write(0, noise(rig.world.random, 2 * kMiB)).code() == ENOSPC);
  CHECK((rig.read(0, before.size()) == before));
  CHECK(rig.plane.map().servers[2].staleStripes == 0);

  // Truncating still works, and makes room.
  REQUIRE(rig.zero({kMiB - 5000, UINT64_MAX}));
  CHECK(rig.write(0, noise(rig.world.random, 512 * kKiB)));
}

TEST_CASE("clients agree on the contents after a clock steps an hour forward and back") {
  Rig rig(2, 1, 4096);
  char letter = 'a';
  for (const Duration skew : {0h, 1h, 0h, -1h}) {
    rig.world.machine("c1").skew = skew;
    for (const char* writer : {"c1", "c2", "c1"}) {
      const std::string data(8192, letter++);
      REQUIRE(rig.write(0, data, writer));
      CHECK(rig.read(0, 8192, "c1") == data);
      CHECK(rig.read(0, 8192, "c3") == data);
    }
    rig.plane.kill("c2");
  }
}

TEST_CASE("flipped bits are read around and repaired, by a reader or by the scrub") {
  const bool byReader = GENERATE(true, false);
  Rig rig(2, 1);
  const std::string data = noise(rig.world.random, 3 * 512 * kKiB);
  REQUIRE(rig.write(0, data));
  for (int flips = 0; flips < 30; ++flips) REQUIRE(rig.world.machine("s2").disk.flipFileBit());
  REQUIRE(!rig.plane.flawIn(rig.layout, 0).empty());
  if (byReader) CHECK((rig.read(0, data.size()) == data));
  rig.world.runFor(byReader ? 1s : 11min);
  CHECK(rig.plane.flawIn(rig.layout, 0).empty());
  CHECK(rig.plane.flawIn(rig.layout, 1).empty());
  // Here s2 holds the parity, which readers do not look at.
  CHECK(rig.plane.flawIn(rig.layout, 2).empty() == !byReader);
}

TEST_CASE(
    "a write that is missed after its content was discarded leaves no server behind for good") {
  Rig rig(1, 1);
  REQUIRE(rig.write(0, "first"));
  rig.stopServer("s2");
  sim::DataNode& manager = rig.plane.node("s1");
  Batch batch;
  manager.ledger->discard(rig.layout, batch);
  manager.catalog->write(batch);
  REQUIRE(rig.write(0, "late"));
  REQUIRE(manager.sessions->map().servers[1].staleStripes == 1);
  rig.world.runFor(1s);
  CHECK(manager.sessions->map().servers[1].staleStripes == 0);
}

TEST_CASE("a server is used again if the manager gave it up and crashed before that was durable") {
  int returns = 0;
  for (uint64_t seed = 0; seed < 8; ++seed) {
    Rig rig(1, 1, kDefaultUnitBytes, seed);
    const ServerId server = rig.layout.servers[1];
    const VolumeMap& map = rig.plane.joined("c1").session->map();
    const SessionId session = map.find(server)->session;
    rig.world.machine("s1").disk.syncTime = 1h;
    rig.world.fabric.isolate("s2");
    REQUIRE_FALSE(rig.world.run(rig.engine().peers().call(store::List{server, {}, 0, 1})));
    rig.world.runFor(12s);
    REQUIRE_FALSE(map.find(server)->up());
    rig.plane.cutPower("s1");
    rig.world.machine("s1").disk.syncTime = 1ms;
    rig.world.fabric.heal();
    rig.plane.joined("s1");
    rig.world.runFor(15s);
    returns += map.find(server)->session == session ? 1 : 0;
    CHECK(rig.engine().peers().reachable(server));
  }
  CHECK(returns > 0);
}

TEST_CASE("a unit whose record is unreadable is rebuilt") {
  Rig rig(2, 1);
  REQUIRE(rig.write(0, "precious"));
  rig.world.runFor(1s);
  REQUIRE(rig.world.machine("s1").disk.damageKey("store", "u"));
  CHECK(rig.read(0, 8) == "precious");
  rig.world.runFor(1s);
  CHECK(rig.plane.flawIn(rig.layout, 0).empty());
}

TEST_CASE("a stripe with over m damaged units can be overwritten, also with a write in doubt") {
  Rig rig(2, 1, 4096);
  REQUIRE(rig.write(0, noise(rig.world.random, 8192)));
  rig.world.runFor(1s);
  using Names = std::vector<std::string>;
  const auto damaged =
      GENERATE(Names{"s2", "s3"}, Names{"s1", "s2"}, Names{"s1", "s3"}, Names{"s1", "s2", "s3"});
  std::optional<Status> written;
  if (GENERATE(false, true)) {
    for (const std::string& server : damaged) rig.world.fabric.partition("c1", server);
    startOn(rig.plane.node("c1").tasks,
            rig.engine().handle(rig.writing(0, noise(rig.world.random, 8192))), written);
    rig.world.runFor(10ms);
  }
  rig.plane.cutPower("c1");
  for (const std::string& server : damaged)
    REQUIRE(rig.world.machine(server).disk.damageKey("store", "u"));

  CHECK(rig.read(0, 8192, "c2") == concat("errno ", EIO));
  const std::string cure = noise(rig.world.random, 8192);
  REQUIRE(rig.write(0, cure, "c2"));
  rig.plane.runUntilHealed();
  CHECK(rig.plane.flawIn(rig.layout, 0).empty());
  CHECK((rig.read(0, 8192, "c2") == cure));
}

TEST_CASE("m wiped servers lose nothing, and one more gives EIO rather than a wait") {
  Rig rig(2, 1);
  const std::string data = noise(rig.world.random, kMiB);
  REQUIRE(rig.write(0, data));
  rig.plane.wipe("s2");
  rig.plane.runUntilHealed();
  CHECK((rig.read(0, kMiB) == data));
  rig.plane.wipe("s3");
  rig.plane.runUntilHealed();
  CHECK(rig.read(0, kMiB) == concat("errno ", EIO));
  CHECK(rig.write(0, "x").code() == EIO);
}

TEST_CASE("reads leave parity alone while servers are equal, and go around one that is slow") {
  const uint8_t dataUnits = GENERATE(1, 2);
  Rig rig(dataUnits, 1);
  const std::string data = noise(rig.world.random, 3 * kMiB);
  REQUIRE(rig.write(0, data));
  const sim::SimNetwork& client = rig.world.machine("c1").network;
  sim::SimNetwork& server = rig.world.machine("s2").network;
  const auto readAll = [&] {
    for (uint64_t at = 0; at < data.size(); at += 512 * kKiB) {
      REQUIRE((rig.read(at, 512 * kKiB) == data.substr(at, 512 * kKiB)));
    }
  };
  readAll();
  CHECK(client.receivedBytes < data.size() + 16 * kKiB);

  const double fast = std::exchange(server.bytesPerSecond, 1e7);
  readAll();
  uint64_t sent = server.sentBytes;
  readAll();
  CHECK(server.sentBytes - sent < 300 * kKiB);

  server.bytesPerSecond = fast;
  for (int second = 0; second < 6; ++second) {
    rig.world.runFor(1s);
    sent = server.sentBytes;
    readAll();
  }
  CHECK(server.sentBytes - sent >= kMiB);
}

}  // namespace
}  // namespace abacus::raid
