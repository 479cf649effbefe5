#pragma once

#include "tests/sim/cluster.h"
#include "tests/support/catch.h"

namespace abacus {

// Three servers, a far client with a local log, and another client without one.
struct LogRig {
  explicit LogRig(uint64_t seed = 1) : world(seed) {
    machine().network.latency = 2ms;
    machine().network.bytesPerSecond = 12e6;
    mount();
  }

  sim::Machine& machine() { return world.machine("client"); }
  Client& client() { return cluster.client("client"); }
  Client& other() { return cluster.client("other"); }
  LogReport log() { return *client().logReport(); }

  void mount() { world.run(client().openLog(machine().disk, "LOG")).take(); }
  void kill() {
    file.reset();
    cluster.kill("client");
  }
  void cutPower() {
    machine().network.unplug();
    kill();
    machine().disk.crash();
  }

  // A durable file, which is left open as `file`.
  InodeId make(const std::string& name, const std::string& content, InodeId parent = kRootInode) {
    const directory::Create request{{}, parent, name, S_IFREG | 0644, 0, 7, 8};
    const InodeId inode = world.run(client().create(request))->inode;
    file = open(client(), inode);
    write(*file, 0, content);
    REQUIRE(world.run(client().syncAll()));
    return inode;
  }
  std::unique_ptr<OpenFile> open(Client& by, InodeId inode) {
    return world.run(by.open(inode, 0, true)).take();
  }
  void write(OpenFile& target, uint64_t offset, const std::string& data) {
    REQUIRE(world.run(target.write({.offset = offset, .data = Bytes::copyOf(data)})));
  }
  void writeSynced(OpenFile& target, uint64_t offset, const std::string& data) {
    write(target, offset, data);
    REQUIRE(world.run(target.sync(true)));
  }
  // As writeSynced() to `file`, and the log must be what answers.
  void writeLogged(uint64_t offset, const std::string& data) {
    const uint64_t before = log().loggedSyncs;
    writeSynced(*file, offset, data);
    REQUIRE(log().loggedSyncs == before + 1);
  }
  std::string contentOf(Client& by, InodeId inode) {
    const auto opened = world.run(by.open(inode, 0, false)).take();
    return world.run(opened->read({0, kMaxContentBytes}))->toString();
  }

  std::vector<NamedEntry> conflictCopies(InodeId parent = kRootInode) {
    std::vector<NamedEntry> entries = world.run(other().list(parent, ""))->entries;
    std::erase_if(entries, [](const NamedEntry& each) {
      return each.name.find(".conflict-") == std::string::npos;
    });
    return entries;
  }
  bool hasProblem(const std::string& words) {
    const std::vector<Problem> problems = client().status().problems;
    return std::any_of(problems.begin(), problems.end(), [&](const Problem& each) {
      return each.cause.find(words) != std::string::npos;
    });
  }

  sim::World world;
  sim::Cluster cluster{world, 3};
  std::unique_ptr<OpenFile> file;
};

}  // namespace abacus
