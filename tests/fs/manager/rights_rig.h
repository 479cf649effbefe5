#pragma once

#include "tests/fs/volume_rig.h"

namespace abacus::testing {

constexpr uint32_t kGuestUid = 1000;

// /outside/secret, and /inside with files of root's and of the guest's.
struct RightsRig : VolumeRig {
  Client& restricted(const std::string& name, Rights rights) {
    Identity& credential = world.machine(name).network.credential;
    credential.role = Role::kRestricted;
    credential.rights = rights;
    return cluster.client(name);
  }
  Client& confined() { return restricted("confined", {static_cast<uint64_t>(inside)}); }
  Client& reader() { return restricted("reader", {static_cast<uint64_t>(inside), true}); }
  Client& guest() {
    return restricted("guest", {static_cast<uint64_t>(inside), false, kGuestUid, kGuestUid});
  }

  template <typename Request>
  int ask(Client& client, const Request& request) {
    return world.run(client.node().session.call(request)).code();
  }

  Layout layoutOf(InodeId inode) { return world.run(admin.stat(inode))->layout; }

  template <typename Request>
  int askStore(Client& client, const Request& request) {
    return world.run(dial(client, "s2")->call(request)).code();
  }

  // Has s2 host these objects for the session, and calls the first.
  template <typename Request>
  int askHosted(Client& client, const std::vector<ObjectImage>& objects, const Request& request) {
    const Caller host = dial(client, "s2");
    const GuestId id = client.node().runtime.newGuestId();
    const Status adopted =
        world.run(host->call(hosting::Adopt{id, client.map().servers[1].session, objects}));
    if (!adopted) return adopted.code();
    return world
        .run(host->call(
            hosting::Invoke{.guest = id, .method = kMethodOf<Request>, .request = encode(request)}))
        .code();
  }

  AccessToken tokenFor(Client& client, InodeId inode) {
    return world
        .run(client.node().session.call(catalog::GetToken{client.node().session.id(), inode}))
        .take();
  }

  Client& admin = cluster.client("admin");
  InodeId outside = make(admin, kRootInode, "outside", S_IFDIR | 0777);
  InodeId inside = make(admin, kRootInode, "inside", S_IFDIR | S_ISVTX | 0777);
  InodeId secret = makeFile(admin, outside, "secret", "secret", 0666);
  InodeId open = makeFile(admin, inside, "open", "open", 0644);
  InodeId closed = makeFile(admin, inside, "closed", "closed", 0600);
  InodeId own = makeFile(admin, inside, "own", "own", 0444, kGuestUid);
  const std::vector<ObjectImage> directoryStack{{"directory", ""}};
  const std::vector<ObjectImage> fileStack{{"cache", ""}, {"raid", ""}};
  const std::vector<ObjectImage> raidStack{{"raid", ""}};
};

}  // namespace abacus::testing
