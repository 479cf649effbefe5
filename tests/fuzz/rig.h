#pragma once

#include "tests/fuzz/input.h"
#include "tests/sim/cluster.h"

namespace abacus::fuzz {

// Three simulated servers with /outside/secret, and a few files and directories in /inside. The
// input is told of their ids, names and records.
class Rig {
 public:
  explicit Rig(Input& input, size_t candidates = 0);

  // A new client uses all that it finds and has the volume checked. Any of that may fail or wait,
  // but the servers must still answer.
  void survey();

  sim::World world{1};
  sim::Cluster cluster;
  std::map<InodeId, Inode> inodes;
  InodeId inside{};
  InodeId secret{};
  InodeId file{};
  std::vector<SessionId> hosts;

 private:
  InodeId make(InodeId parent, const std::string& name, uint32_t mode, const std::string& data = "",
               std::optional<Template> stack = {});
};

// A node that says what the input tells it to, with a credential that the input chooses.
class Peer {
 public:
  Peer(Rig& rig, Input& input);
  ~Peer() { endpoint_.stop(); }

  // Does not wait long: the call runs on beside later ones.
  Result<Bytes> call(size_t server, MethodId method, Chain request);
  template <typename Request>
  Result<Bytes> call(size_t server, const Request& request) {
    return call(server, kMethodOf<Request>, encode(request));
  }
  // Hangs up and surveys the volume. A restricted peer must have left the secret as it was.
  void finish();

  sim::Machine& machine;
  SessionId session{};

 private:
  Rig& rig_;
  Endpoint endpoint_;
};

}  // namespace abacus::fuzz
