#include "tests/fuzz/rig.h"

#include "volume/acl.h"
#include "volume/lock_set.h"
#include "volume/protocol/store.h"

namespace abacus::fuzz {
namespace {

constexpr std::string_view kSecret = "not for restricted clients";
// Long enough for the session of a node that has hung up or died to expire.
constexpr Duration kPatience = 12s;

template <typename T>
Result<T> patiently(sim::World& world, Task<Result<T>> task) {
  return world.run(within(world, kPatience, std::move(task))).value_or(Error{ETIMEDOUT});
}

std::string addressOf(size_t server) { return concat('s', server + 1, ":7400"); }

}  // namespace

Rig::Rig(Input& input, size_t candidates) : cluster(world, 3, {candidates}) {
  std::string lines;
  // More than a store keeps in its index.
  while (lines.size() < 36 * kKiB) lines += "a line\n" + std::string(500, 'y') + '\n';
  inside = make(kRootInode, "inside", S_IFDIR | 0777);
  const InodeId outside = make(kRootInode, "outside", S_IFDIR | 0777);
  const InodeId upper = make(inside, "upper", S_IFDIR | 0777);
  const InodeId lower = make(upper, "lower", S_IFDIR | 0777);
  file = make(inside, "file", S_IFREG | 0666, lines);
  const InodeId packed = make(inside, "packed", S_IFREG | 0666, lines, Template{1, 1, false, true});
  secret = make(outside, "secret", S_IFREG | 0666, std::string(kSecret));

  Client& founder = cluster.client("founder");
  input.know({file, inside, packed, upper, lower, secret, outside, kRootInode});
  for (const InodeId id : {file, packed, secret, inside, upper, lower, outside, kRootInode}) {
    const Inode& record = inodes[id] = world.run(founder.stat(id)).take();
    input.know({record});
    input.know<catalog::InodeChange>({{id, false, record}});
    input.know<Entry>({{id, static_cast<uint16_t>(record.mode & S_IFMT)}});
    if (!record.isFile()) continue;
    input.know({record.layout});
    input.know({record.layout.content});
    input.know({store::stripeOf(record.layout.content, 0)});
    input.know({record.stack});
  }
  for (const ServerInfo& server : founder.map().servers) {
    hosts.push_back(server.session);
    input.know({server.id});
  }
  input.know<std::string>({"new", "file", "upper", "lower", "packed", "secret", "inside", "", "..",
                           "user.a", std::string(kAccessAcl), std::string(kDefaultAcl), "raid",
                           "cache", "directory", "peer", addressOf(0), addressOf(1)});
  input.know<uint32_t>({1, 0, S_IFREG | 0644, S_IFDIR | 0755, S_IFLNK | 0777, 1000, 4096});
  input.know<Range>({{0, 100}, {4000, 5000}, {kDefaultUnitBytes - 1, 2}, {0, kMiB}});
  input.know({FileLock{.mode = LockMode::kWrite}});
  const auto micros = static_cast<uint64_t>(world.wallNs() / 1000);
  input.know<store::Timestamp>({{micros + 1'000'000}, {micros + 2'000'000}, {}});
  world.run(founder.finish()).take();
  cluster.kill("founder");
}

InodeId Rig::make(InodeId parent, const std::string& name, uint32_t mode, const std::string& data,
                  std::optional<Template> stack) {
  Client& founder = cluster.client("founder");
  const directory::Create request{.parent = parent, .name = name, .mode = mode, .stack = stack};
  const InodeId inode = world.run(founder.create(request))->inode;
  if (data.empty()) return inode;
  const auto opened = world.run(founder.open(inode, 0, true)).take();
  world.run(opened->write({.data = Bytes::copyOf(data)})).take();
  world.run(opened->sync(false)).take();
  return inode;
}

void Rig::survey() {
  // Repairs, sweeps and the resolving of writes start after a few seconds.
  world.runFor(6s);
  Client& client = cluster.startClient("surveyor").client;
  const auto use = [&](InodeId inode) -> Status {
    const Inode record = TRY(patiently(world, client.stat(inode)));
    if (record.isDirectory()) {
      TRY(patiently(world, client.list(inode, "")));
      TRY(patiently(world, client.create({{}, inode, "made", S_IFREG})));
      TRY(patiently(world, client.create({{}, kRootInode, concat(inode), S_IFDIR})));
      return patiently(world, client.rename({{}, kRootInode, concat(inode), inode, "moved"}));
    }
    const auto opened = TRY(patiently(world, client.open(inode, 0, true)));
    TRY(patiently(world, opened->read({0, 64 * kKiB})));
    TRY(patiently(world, opened->write({.offset = 5, .data = Bytes::copyOf("changed")})));
    TRY(patiently(world, opened->resize(kGiB)));
    TRY(patiently(world, opened->seek(0, true)));
    TRY(patiently(world, opened->resize(10)));
    return patiently(world, opened->sync(false));
  };
  const Instant deadline = world.now() + kPatience;
  if (patiently(world, client.node().untilJoined(kNever))) {
    (void)patiently(world, client.node().session.call(upkeep::Check{0, true}));
    for (const auto& [inode, record] : inodes) {
      if (world.now() < deadline) (void)use(inode);
    }
  }
  for (size_t server = 0; server < hosts.size(); ++server) {
    const auto probed = world.run(client.node().endpoint.call(addressOf(server), hosting::Probe{}));
    expect(probed.code() != ETIMEDOUT, "a server still answers");
  }
}

Peer::Peer(Rig& rig, Input& input)
    : machine(rig.world.machine("peer")), rig_(rig), endpoint_(machine.environment()) {
  const uint8_t choice = input.byte();
  Identity& credential = machine.network.credential;
  credential.role = std::array{Role::kRestricted, Role::kClient, Role::kAdmin}[choice % 3];
  credential.rights = {static_cast<uint64_t>(rig.inside), choice >= 224};
  if (choice >= 192) credential.rights.uid = 1000;
  input.know({credential});
  input.know({credential.id});
  if (const size_t standing = input.below(4); standing != 3) {
    session = decode<catalog::Attached>(*call(0, catalog::Attach{.newestFormat = kNewestFormat}))
                  ->session;
    call(0, catalog::Reclaim{}).take();
    call(0, catalog::Heartbeat{}).take();
    for (const auto& [inode, record] : rig.inodes) {
      if (standing == 2) (void)call(0, catalog::Acquire{inode, Lease::kExclusive});
      if (!credential.restricted() || !record.isFile()) continue;
      const Result<Bytes> token = call(0, catalog::GetToken{session, inode});
      if (token) input.know<std::optional<AccessToken>>({*decode<AccessToken>(*token)});
    }
  }
  input.know({session, rig.hosts[0], rig.hosts[1], rig.hosts[2], SessionId{}});
  input.know({InodeId{uint64_t{static_cast<uint32_t>(session)} << 32 | 1}});
  input.know<GuestId>({{session, Epoch{1}}, {session, Epoch{2}}});
  input.know<RequestId>({{session, 0, 1}, {}});
}

Result<Bytes> Peer::call(size_t server, MethodId method, Chain request) {
  return rig_.world.run(
      endpoint_.callEncoded(addressOf(server), method, std::move(request), 500ms));
}

void Peer::finish() {
  (void)call(0, catalog::Leave{});
  endpoint_.stop();
  if (machine.network.credential.restricted()) {
    sim::World& world = rig_.world;
    Client& witness = rig_.cluster.client("surveyor");
    const InodeId outside = world.run(witness.lookup(kRootInode, "outside"))->inode;
    const directory::Found found = world.run(witness.lookup(outside, "secret")).take();
    expect(encodeRecord(found.record) == encodeRecord(rig_.inodes[rig_.secret]),
           "the secret's record is unchanged");
    const auto opened = world.run(witness.open(rig_.secret, 0, false)).take();
    expect(world.run(opened->read({0, kKiB}))->toString() == kSecret, "the secret is unchanged");
  }
  rig_.survey();
}

}  // namespace abacus::fuzz
