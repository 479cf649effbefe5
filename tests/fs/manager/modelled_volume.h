#pragma once

#include "rpc/task/text.h"
#include "tests/sim/cluster.h"
#include "tests/sim/history.h"
#include "tests/support/catch.h"

namespace abacus::upkeep {

inline std::string patternOf(uint32_t name, uint64_t bytes) {
  const Bytes cells = sim::History::bytesOf(name, 0, bytes / sim::History::kCellBytes + 1);
  return std::string(cells.view().substr(0, bytes));
}

// A volume whose files are all in its root, and what each should hold.
struct Volume {
  explicit Volume(size_t servers, Duration rebuildAfter = 10min)
      : Volume(servers, ServerConfig{.rebuildAfter = rebuildAfter}) {}
  Volume(size_t servers, ServerConfig config)
      : world(1), cluster(world, servers, {.config = std::move(config)}) {
    world.runFor(5s);
  }

  Client& client() { return cluster.client("c1"); }
  const VolumeMap& map() { return client().map(); }
  InodeId inodeOf(const std::string& name) {
    return world.run(client().lookup(kRootInode, name))->inode;
  }
  Inode stat(const std::string& name) { return world.run(client().stat(inodeOf(name))).take(); }

  void write(const std::string& name, uint64_t offset, const std::string& data, bool sync = true) {
    const directory::Create create{.parent = kRootInode, .name = name, .mode = S_IFREG | 0644};
    if (!files.contains(name)) REQUIRE(world.run(client().create(create)));
    const auto file = world.run(client().open(inodeOf(name), 0, true)).take();
    for (uint64_t at = 0; at < data.size(); at += kMiB) {
      const Bytes part = Bytes::copyOf(std::string_view(data).substr(at, kMiB));
      REQUIRE(world.run(file->write({.offset = offset + at, .data = part})));
    }
    if (sync) REQUIRE(world.run(file->sync(false)));
    std::string& model = files[name];
    model.resize(std::max<size_t>(model.size(), offset + data.size()));
    model.replace(offset, data.size(), data);
  }
  void fill(uint32_t count, uint64_t bytes) {
    for (uint32_t i = 1; i <= count; ++i) write(concat("file-", i), 0, patternOf(i, bytes + i));
    world.runFor(3s);
  }

  // As a client with nothing cached sees them.
  std::vector<std::string> wrongFiles() {
    std::vector<std::string> wrong;
    Client& reader = cluster.client("reader");
    for (const auto& [name, model] : files) {
      const auto file = world.run(reader.open(inodeOf(name), 0, false)).take();
      std::string data;
      while (const auto part = world.run(file->read({data.size(), kMiB}))) {
        if (part->empty()) break;
        data += part->toString();
      }
      if (data != model) wrong.push_back(name);
    }
    REQUIRE(world.run(reader.finish()));
    cluster.kill("reader");
    return wrong;
  }

  void startConverting(const std::string& name, Template stack) {
    tasks.spawn(detail::storeResult(client().setTemplate(inodeOf(name), stack), converted));
  }
  Result<ServerId> change(const std::string& server, ServerAction action) {
    const ChangeServer request{world.machine(server).address(), action};
    return world.run(client().node().session.call(request));
  }
  void untilEmptied(size_t server) {
    cluster.runUntil([&] { return map().servers[server].emptied; }, "the server to be emptied");
  }
  void slowDownDisks(Duration syncTime = 100ms) {
    for (const std::string& name : cluster.servers()) world.machine(name).disk.syncTime = syncTime;
  }
  double usedPerByte(uint64_t bytes) {
    world.runFor(10s);
    return static_cast<double>(cluster.usedBytes("c1")) / static_cast<double>(bytes);
  }

  sim::World world;
  sim::Cluster cluster;
  std::map<std::string, std::string> files;
  std::optional<Status> converted;
  TaskGroup tasks;
};

}  // namespace abacus::upkeep
