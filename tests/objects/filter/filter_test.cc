// Filters and the zstd layer on a simulated volume, against models, while their objects move.

#include <openssl/sha.h>

#include <array>

#include "objects/zstd/slots.h"
#include "tests/rpc/system/support.h"
#include "tests/sim/cluster.h"
#include "tests/support/catch.h"

namespace abacus::filter_test {
namespace {

std::string logLines(Random& random, size_t bytes) {
  std::string text;
  while (text.size() < bytes) {
    text += concat("GET /page/", random.below(50), " status=", 200 + random.below(4), '\n');
    // Now and then, one that is longer than a read or a reply.
    if (random.below(60000) == 0) text += std::string(random.below(3 * kMiB), 'x');
  }
  return text;
}

std::string selectLines(std::string_view text, std::string_view word, bool wanted, bool number) {
  std::string selected;
  size_t count = 0;
  for (const std::string& line : split(text, '\n')) {
    ++count;
    if ((line.find(word) != std::string::npos) != wanted) continue;
    selected += concat(number ? concat(count, ':') : "", line, '\n');
  }
  return selected;
}

std::string digestLine(std::string_view text) {
  std::array<unsigned char, SHA256_DIGEST_LENGTH> digest{};
  SHA256(reinterpret_cast<const unsigned char*>(text.data()), text.size(), digest.data());
  return hexadecimal({reinterpret_cast<char*>(digest.data()), digest.size()}) + '\n';
}

struct Bench {
  Bench(uint64_t seed, Template stack)
      : world(seed), cluster(world, 3), client(cluster.client("c1")) {
    directory::Create request{.parent = kRootInode, .name = "file", .mode = S_IFREG | 0644};
    request.stack = stack;
    inode = run(client.create(request)).inode;
    file = run(client.open(inode, 0, true));
  }

  template <typename T>
  T run(Task<Result<T>> task) {
    return world.run(std::move(task)).take();
  }

  void write(uint64_t offset, std::string_view data) {
    for (size_t done = 0; done < data.size(); done += kMiB) {
      run(file->write({.offset = offset + done, .data = Bytes::copyOf(data.substr(done, kMiB))}));
    }
  }

  // Cuts every stack at one of the kinds.
  void moveAtRandom() {
    constexpr std::array kKinds{"all", "filter", "cache", "zstd", "raid"};
    (void)world.run(client.pin({"/", "all", Place::kClient}));
    if (world.random.below(4) == 0) return;
    (void)world.run(client.pin({"/", kKinds[world.random.below(5)], Place::kServer}));
  }

  // Kills a server that is not the manager, and starts it again.
  void restartServer() {
    const std::string name = cluster.servers()[1 + world.random.below(2)];
    cluster.kill(name);
    cluster.startServer(name);
    cluster.runUntilHealed("c1");
  }

  sim::World world;
  sim::Cluster cluster;
  Client& client;
  InodeId inode{};
  std::unique_ptr<OpenFile> file;
};

TEST_CASE("stacked filters keep their place while they move and their hosts die") {
  const uint64_t seed = GENERATE(2, 3);
  CAPTURE(seed);
  Bench bench(seed, {2, 1, false, seed % 2 == 0});
  const std::string text = logLines(bench.world.random, 6 * kMiB);
  bench.write(0, text);
  std::vector<filter::Spec> filters{{"grep", {"-nv", "=201"}}, {"grep", {"-v", "/7 "}}};
  std::string expected = selectLines(selectLines(text, "=201", false, true), "/7 ", false, false);
  if (seed > 2) {
    filters.push_back({"sha256"});
    expected = digestLine(expected);
  }

  const auto stream = bench.run(bench.file->openFilters(filters));
  std::string output;
  for (filter::Output part; !part.finished; output += part.data.toString()) {
    // A digest takes few calls, and chance alone may move nothing between them.
    (void)bench.world.run(bench.client.pin({"/", "all", Place::kServer}));
    bench.moveAtRandom();
    if (bench.world.random.below(4) == 0) bench.restartServer();
    part = bench.run(stream->next(700 * kKiB));
  }
  CHECK((output == expected));
  CHECK(bench.client.status().own.migrationCount >= 4);

  for (int i = 0; i < 4; ++i) {
    bench.moveAtRandom();
    const Range range{bench.world.random.below(expected.size()), bench.world.random.below(kMiB)};
    const Chain part = bench.run(stream->read(range));
    CHECK((part.toString() == expected.substr(range.offset, range.length)));
  }
  CHECK(bench.run(stream->read({expected.size() + 1, 10})).empty());
}

TEST_CASE("a compressed file reads as a plain one would, through changes, moves and conversions") {
  const uint64_t seed = GENERATE(1, 2, 3, 4, 5, 6);
  CAPTURE(seed);
  const std::array<Template, 5> stacks{
      {{2, 1, false, true}, {1, 1, false, true}, {3, 0, false, true}, {2, 1, true, true}, {2, 1}}};
  Bench bench(seed, stacks[seed % stacks.size()]);
  Random& random = bench.world.random;
  Client& other = bench.cluster.client("c2");
  const auto reader = bench.run(other.open(bench.inode, 0, false));
  // Often at or beside the edge of a block.
  const auto position = [&] {
    return random.below(2) == 0 ? random.below(3 * kMiB)
                                : (1 + random.below(20)) * 128 * kKiB - random.below(2);
  };
  const std::array<std::string, 3> sources{
      logLines(random, 2 * kMiB), testing::noise(random, 2 * kMiB), std::string(2 * kMiB, 0)};
  std::string model;
  for (int step = 0; step < 60; ++step) {
    const uint64_t offset = position();
    const uint64_t length = 1 + random.below(uint64_t{1} << (8 + random.below(13)));
    const uint64_t choice = random.below(12);
    CAPTURE(step, choice, offset, length);
    if (choice < 6) {
      const std::string data = sources[random.below(3)].substr(random.below(kMiB), length);
      model.resize(std::max(model.size(), offset + length));
      model.replace(offset, length, data);
      bench.write(offset, data);
    } else if (choice < 8) {
      model.resize(offset);
      bench.run(bench.file->resize(offset));
    } else if (choice < 10) {
      for (uint64_t at = offset; at < std::min(offset + length, model.size()); ++at) model[at] = 0;
      bench.run(bench.file->allocate({.range = {offset, length}, .zero = true, .keepSize = true}));
    } else if (choice == 10) {
      bench.moveAtRandom();
    } else {
      bench.run(bench.client.setTemplate(bench.inode, stacks[random.below(stacks.size())]));
    }
    if (random.below(3) != 0) continue;
    REQUIRE((bench.run(reader->read({0, kMaxContentBytes})).toString() == model));
    const uint64_t data = model.find_first_not_of('\0', offset);
    if (data != std::string::npos) REQUIRE(bench.run(reader->seek(offset, false)) <= data);
  }
  CHECK((bench.run(reader->read({0, kMaxContentBytes})).toString() == model));
  CHECK(bench.cluster.check("c1", false).findings.empty());
}

TEST_CASE("a compressed file takes the space of its latest compressed form, also when degraded") {
  Bench bench(1, {2, 1, false, true});
  bench.write(0, testing::noise(bench.world.random, 4 * kMiB));
  bench.run(bench.file->sync(false));
  std::string text;
  while (text.size() < 4 * kMiB) text += concat("line ", text.size() % 1000, " of a dull log\n");
  text.resize(4 * kMiB);
  bench.write(0, text);
  bench.run(bench.file->sync(false));
  bench.world.runFor(30s);
  CHECK(bench.cluster.usedBytes("c1") < kMiB);

  bench.cluster.kill("s2");
  const auto reader = bench.run(bench.cluster.client("c2").open(bench.inode, 0, false));
  CHECK((bench.run(reader->read({0, 4 * kMiB})).toString() == text));
}

TEST_CASE("a slot has a fixed form, and one that is newer or malformed is refused") {
  const Layout layout{{}, 1, 0, 8192, {ServerId{1}}, true};
  const store::Sparse slots = zstd::pack(layout, {{4097, Bytes::copyOf("ab")}});
  REQUIRE(slots.size() == 1);
  CHECK(slots[0].offset == 8192);
  const std::string slot = slots[0].data.toString();
  CHECK(hexadecimal(slot) == "01000300000003000000006162");

  const auto unpackWith = [&](size_t at, char byte) {
    std::string changed = slot;
    changed[at] = byte;
    return zstd::unpack(layout, {{8192, Bytes::copyOf(changed)}}, {4096, 4096});
  };
  CHECK(unpackWith(0, 1)->at(0).data.toString() == std::string("\0ab", 3));
  CHECK(unpackWith(0, 2).error().message.find("upgrade") != std::string::npos);
  for (size_t at = 1; at < 10; ++at) CHECK(unpackWith(at, 1).code() == EIO);
}

}  // namespace
}  // namespace abacus::filter_test
