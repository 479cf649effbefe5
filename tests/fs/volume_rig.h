#pragma once

#include "tests/sim/cluster.h"
#include "tests/support/catch.h"

namespace abacus::testing {

// A simulated volume, with one-line steps that must succeed.
struct VolumeRig {
  explicit VolumeRig(size_t servers = 3, sim::Cluster::Options options = {}, uint64_t seed = 1)
      : world(seed), cluster(world, servers, std::move(options)) {}

  InodeId make(Client& client, InodeId parent, const std::string& name, uint32_t mode,
               uint32_t uid = 0) {
    return world.run(client.create({{}, parent, name, mode, 0, uid, uid})).take().inode;
  }

  Status write(Client& client, InodeId inode, const std::string& data, bool sync = true) {
    const std::unique_ptr<OpenFile> file = TRY(world.run(client.open(inode, 0, true)));
    TRY(world.run(file->write({.data = Bytes::copyOf(data)})));
    return sync ? world.run(file->sync(false)) : Done{};
  }

  InodeId makeFile(Client& client, InodeId parent, const std::string& name, const std::string& data,
                   uint32_t mode = 0644, uint32_t uid = 0) {
    const InodeId inode = make(client, parent, name, S_IFREG | mode, uid);
    write(client, inode, data).take();
    return inode;
  }

  Result<std::string> read(Client& client, InodeId inode) {
    const std::unique_ptr<OpenFile> file = TRY(world.run(client.open(inode, 0, false)));
    const Chain data = TRY(world.run(file->read({0, kMiB})));
    return data.toString();
  }

  // A connection of that machine's own, with no session.
  Caller dial(Client& from, const std::string& server) {
    return world.run(from.node().endpoint.dial(world.machine(server).address())).take();
  }

  sim::World world;
  sim::Cluster cluster;
};

template <typename T>
bool failsWith(const Result<T>& outcome, int code, std::string_view words) {
  UNSCOPED_INFO(
      (outcome ? "it succeeded" : concat(outcome.code(), ": ", outcome.error().describe())));
  return outcome.code() == code && outcome.error().message.find(words) != std::string::npos;
}

}  // namespace abacus::testing
