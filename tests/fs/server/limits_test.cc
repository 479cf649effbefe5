#include "runtime/host.h"
#include "tests/fs/volume_rig.h"

namespace abacus {
namespace {

using testing::failsWith;

// A peer that writes frames by hand, and reads only when told to.
struct RawPeer {
  RawPeer(testing::VolumeRig& owner, const std::string& server)
      : world(owner.world),
        stream(world.run(world.machine("raw").network.connect(world.machine(server).address()))
                   .take()) {}

  void send(MethodId method, const Chain& body, uint32_t claimedBytes) {
    const std::array<uint32_t, 4> header{kWireVersion | 1U << 8, claimedBytes, ++lastCall,
                                         static_cast<uint32_t>(method)};
    Chain frame = Bytes::copyOf({reinterpret_cast<const char*>(header.data()), sizeof header});
    frame.append(body);
    world.run(stream->write(std::move(frame))).take();
  }

  template <typename Request>
  void send(const Request& request) {
    const Chain body = encode(request);
    send(kMethodOf<Request>, body, body.size());
  }

  std::string readToEnd() {
    std::string text;
    std::string block(kMiB, '\0');
    while (const size_t count = *world.run(stream->read(block), 10s)) text.append(block, 0, count);
    return text;
  }

  sim::World& world;
  std::unique_ptr<Stream> stream;
  uint32_t lastCall = 0;
};

void restrict(testing::VolumeRig& rig, const std::string& name) {
  rig.world.machine(name).network.credential.role = Role::kRestricted;
}

TEST_CASE(
    "a message over the limit is refused by its sender, and by a server that is promised one") {
  testing::VolumeRig rig;
  const hosting::Invoke huge{.request = Chain::zeros(kMaxFrameBytes)};
  CHECK(failsWith(rig.world.run(rig.dial(rig.cluster.client("client"), "s1")->call(huge)), EMSGSIZE,
                  "over the limit of 33554432"));
  RawPeer peer(rig, "s1");
  peer.send(kMethodOf<hosting::Invoke>, {}, kMaxFrameBytes + 1);
  CHECK_THAT(peer.readToEnd(), Catch::Contains("over the limit of 33554432"));
}

struct Nested {
  std::vector<Nested> inner;
};

// No real message contains itself, so no schema can give this shape.
Result<size_t> decodeNested(int depth) {
  Shape shape{.kind = Shape::Kind::kStruct, .size = sizeof(Nested), .pointers = 1};
  Nested value;
  const Shape list = listShape(&shape, &value.inner);
  shape.fields = {{&list, offsetof(Nested, inner), 0}};
  for (Nested* last = &value; depth > 0; --depth) last = &last->inner.emplace_back();
  Nested decoded;
  return decodeShaped(shape, encodeShaped(shape, &value).flatten(), &decoded);
}

TEST_CASE("a message that is nested too deeply is refused") {
  CHECK(decodeNested(kMaxNesting / 2 - 1).ok());  // a list and its element are a level each
  CHECK(failsWith(decodeNested(kMaxNesting + 1), EBADMSG, "deeply"));
}

TEST_CASE("a server refuses clients past its limit of connections, but not other servers") {
  testing::VolumeRig rig(2, {.config = {.connections = 3}});
  rig.world.machine("client").network.credential.role = Role::kClient;
  Client& client = rig.cluster.client("client");
  std::vector<Caller> held(3);
  for (Caller& each : held) each = rig.dial(client, "s2");
  CHECK(failsWith(rig.world.run(rig.dial(client, "s2")->call(hosting::Probe{})), ENOTCONN,
                  "takes 3 connections"));
  CHECK(rig.world.run(rig.dial(rig.cluster.client("admin"), "s2")->call(hosting::Probe{})).ok());
  held.front()->close("done");
  rig.world.runFor(10ms);
  CHECK(rig.world.run(rig.dial(client, "s2")->call(hosting::Probe{})).ok());
}

TEST_CASE(
    "a restricted credential has limits of its own on connections, sessions, locks and stacks") {
  testing::VolumeRig rig;
  restrict(rig, "greedy");
  Client& greedy = rig.cluster.client("greedy");
  const auto countUntilRefused = [](const std::function<Status()>& attempt,
                                    std::string_view words) {
    size_t count = 0;
    Status last = attempt();
    for (; last && count < 100'000; last = attempt()) ++count;
    CHECK(failsWith(last, last.code(), words));
    return count;
  };
  const auto connect = [&]() -> Status {
    TRY(rig.world.run(rig.dial(greedy, "s3")->call(hosting::Probe{})));
    return Done{};
  };
  CHECK(countUntilRefused(connect, "256 connections") == kMostRestrictedConnections);
  const auto attach = [&]() -> Status {
    TRY(rig.world.run(
        rig.dial(greedy, "s1")->call(catalog::Attach{.newestFormat = kNewestFormat})));
    return Done{};
  };
  CHECK(countUntilRefused(attach, "64 sessions") == 63);
  const InodeId inode = rig.makeFile(greedy, kRootInode, "locked", "data");
  FileLock lock{.mode = LockMode::kRead};
  while (lock.owner.id < 2000 && rig.world.run(greedy.locks().set(inode, lock))) ++lock.owner.id;
  CHECK(lock.owner.id == 1024);
  const Caller host = rig.dial(greedy, "s2");
  hosting::Adopt request{{}, greedy.map().servers[1].session, {{"raid", ""}}};
  const auto adopt = [&] {
    request.guest = greedy.node().runtime.newGuestId();
    return rig.world.run(host->call(request));
  };
  CHECK(countUntilRefused(adopt, "8192 stacks") == Host::kMostRestrictedStacks);
  request.objects[0].state.assign(Host::kMostCheckpointBytes, 's');
  CHECK(failsWith(adopt(), E2BIG, "1048576 bytes"));
  CHECK(*rig.read(rig.cluster.client("other"),
                  rig.makeFile(rig.cluster.client("other"), kRootInode, "file", "data")) == "data");
}

TEST_CASE("a peer with too many calls in flight is refused, and others go on") {
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("client");
  const InodeId inode = rig.makeFile(client, kRootInode, "file", "data");
  const FileLock lock{.mode = LockMode::kWrite};
  rig.world.run(client.locks().set(inode, lock)).take();
  RawPeer peer(rig, "s1");
  peer.send(catalog::Attach{.newestFormat = kNewestFormat});
  rig.world.runFor(10ms);
  for (size_t i = 0; i <= kMaxCallsBeingAnswered; ++i)
    peer.send(catalog::AwaitLock{{inode, {.family = LockFamily::kRange, .mode = LockMode::kRead}}});
  const Instant began = rig.world.now();
  rig.makeFile(client, kRootInode, "other", "data");
  CHECK(seconds(rig.world.now() - began) < 0.1);
  CHECK_THAT(peer.readToEnd(), Catch::Contains("16384 calls in flight"));
}

TEST_CASE("a restricted client that sits on a lease loses its session") {
  testing::VolumeRig rig;
  Client& client = rig.cluster.client("client");
  const InodeId inode = rig.makeFile(client, kRootInode, "file", "old");
  restrict(rig, "obstinate");
  Client& obstinate = rig.cluster.client("obstinate");
  const SessionId session = obstinate.node().session.id();
  const Hold held = rig.world.run(obstinate.metadata().hold(inode, Lease::kShared)).take();
  const Instant began = rig.world.now();
  CHECK(rig.write(client, inode, "new").ok());
  CHECK(seconds(rig.world.now() - began) < 21);
  rig.world.runFor(2s);
  CHECK(obstinate.node().session.id() != session);
}

}  // namespace
}  // namespace abacus
