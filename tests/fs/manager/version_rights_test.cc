#include "tests/fs/manager/rights_rig.h"
#include "tests/sim/tree_driver.h"
#include "volume/sharing.h"

namespace abacus::versions {
namespace {

using sim::rootActor;

struct VersionRightsRig : testing::RightsRig {
  void snapshot(InodeId directory, const std::string& name) {
    world.run(admin.versions().call(TakeSnapshot{rootActor(), directory, name})).take();
  }
  InodeId at(const std::string& path) {
    return world.run(sim::inodeAt(admin, kRootInode, split(path, '/'))).take();
  }
  int askToken(Client& client, InodeId file, ContentId content, Access wanted) {
    return ask(client, catalog::GetToken{client.node().session.id(), file, wanted, content});
  }
  // The record as the client has it under the exclusive lease.
  Inode lease(Client& client, InodeId file) {
    return world.run(client.metadata().hold(file, Lease::kExclusive)).take()->record;
  }
  int commit(Client& client, InodeId file, Inode record) {
    return ask(client, catalog::Commit{1000, {{file, false, std::move(record)}}});
  }
};

TEST_CASE_METHOD(
    VersionRightsRig,
    "a restricted client can do nothing with the versions of what is outside its subtree") {
  snapshot(outside, "s");
  snapshot(kRootInode, "all");
  Client& client = confined();
  const Actor root = rootActor();
  CHECK(ask(client, TakeSnapshot{root, outside, "mine"}) == EACCES);
  CHECK(ask(client, DeleteSnapshot{root, outside, "s"}) == EACCES);
  CHECK(ask(client, RestoreSnapshot{root, outside, "s"}) == EACCES);
  CHECK(ask(client, ListSnapshots{root, outside}) == EACCES);
  CHECK(ask(client, FindSnapshots{outside}) == ENOENT);
  CHECK(ask(client, Diff{root, at("outside/.snapshots/s"), outside}) == EACCES);
  CHECK(ask(client, MakeFork{root, outside, inside, "stolen"}) == EACCES);
  CHECK(ask(client, MakeFork{root, inside, outside, "planted"}) == EACCES);
  CHECK(ask(client, Begin{root, outside}) == EACCES);
  CHECK(ask(client, GetUsage{root, outside}) == EACCES);
  CHECK(ask(client, ShareData{root, secret, open, {0, kMiB}}) == EACCES);
  CHECK(ask(client, ShareData{root, open, secret, {0, kMiB}}) == EACCES);
  CHECK(ask(client, catalog::GetCredit{outside, {1}}) == EACCES);
  CHECK(read(client, at("outside/.snapshots/s/secret")).code() == EACCES);
  CHECK(read(client, at(".snapshots/all/inside/open")).code() == EACCES);

  world.run(admin.versions().call(MakeFork{root, outside, inside, "fork"})).take();
  CHECK(ask(client, Merge{root, at("inside/fork")}) == EACCES);
  const auto transaction = world.run(admin.transactions().begin(root, inside)).take();
  CHECK(ask(client, End{root, transaction->root()}) == ESTALE);
}

TEST_CASE_METHOD(VersionRightsRig,
                 "a restricted client keeps to its own snapshots, its user and its quota") {
  snapshot(inside, "admins");
  const Actor root = rootActor();
  CHECK(*read(confined(), at("inside/.snapshots/admins/closed")) == "closed");
  CHECK(read(guest(), at("inside/.snapshots/admins/closed")).code() == EACCES);
  CHECK(ask(confined(), DeleteSnapshot{root, inside, "admins"}) == EPERM);
  CHECK(ask(confined(), TakeSnapshot{root, inside, "own"}) == 0);
  CHECK(ask(confined(), DeleteSnapshot{root, inside, "own"}) == 0);
  CHECK(ask(confined(), SetSchedule{root, inside}) == EPERM);
  CHECK(ask(confined(), SetQuota{root, inside, kNoLimit}) == EPERM);
  CHECK(ask(guest(), TakeSnapshot{root, inside, "as root"}) == EPERM);
  CHECK(ask(reader(), TakeSnapshot{root, inside, "read-only"}) == EROFS);
  CHECK(ask(reader(), RestoreSnapshot{root, inside, "admins"}) == EROFS);

  world.run(admin.versions().call(SetQuota{root, inside, kMiB})).take();
  CHECK(write(confined(), open, std::string(2 * kMiB, 'x')).code() == EDQUOT);
  Inode grown = lease(confined(), open);
  grown.size = 100 * kKiB;
  CHECK(commit(confined(), open, grown) == EDQUOT);
}

TEST_CASE_METHOD(VersionRightsRig,
                 "a restricted client cannot change the data that a snapshot has") {
  Client& client = confined();
  const Layout before = layoutOf(open);
  const AccessToken old = tokenFor(client, open);
  snapshot(inside, "s");
  const Layout stripe = stripeLayout(before, 0, admin.node().session.groups()).take();
  const store::Timestamp stamp{static_cast<uint64_t>(world.wallNs() / 1000) + 1000,
                               client.node().session.id()};
  store::Prepare wipe{.server = ServerId{2},
                      .patch = store::Patch::kReplace,
                      .holder = stamp.writer,
                      .layout = stripe,
                      .stamp = stamp,
                      .base = stamp,
                      .token = old};
  CHECK(askStore(client, wipe) == kBadToken);
  wipe.token = tokenFor(client, open);
  CHECK(askStore(client, wipe) == EACCES);
  CHECK(askToken(client, open, before.content, Access::kWrite) == EACCES);
  CHECK(askHosted(client, raidStack, content::Zero{{}, before, stamp.writer, {0, kMiB}}) == EACCES);

  Inode unfrozen = lease(client, open);
  unfrozen.layout = before;
  CHECK(commit(client, open, unfrozen) == EACCES);
  CHECK(ask(client, catalog::Commit{.number = 999, .discarded = {before}}) == 0);
  world.runFor(5s);
  CHECK(*read(cluster.client("auditor"), at("inside/.snapshots/s/open")) == "open");
}

TEST_CASE_METHOD(VersionRightsRig,
                 "a restricted client reads and writes a file that shares data, and no other data "
                 "by way of it") {
  const ContentId shared = layoutOf(secret).content;
  world.run(admin.versions().call(ShareData{{}, secret, open, {0, kMiB}})).take();
  write(admin, secret, "SECRET").take();
  Client& client = confined();
  world.run(client.pin({"/", "raid", GENERATE(Place::kClient, Place::kServer)})).take();
  CHECK(*read(client, open) == "secret");
  CHECK(askToken(client, open, shared, Access::kRead) == 0);
  CHECK(askToken(client, open, layoutOf(secret).content, Access::kRead) == EACCES);
  CHECK(askToken(client, own, shared, Access::kRead) == EACCES);

  Inode thief = lease(client, own);
  thief.layout.shared = {{shared.inode, shared.generation, 0, 1}};
  CHECK(commit(client, own, thief) == EACCES);

  const store::Timestamp stamp{static_cast<uint64_t>(world.wallNs() / 1000) + 1000,
                               client.node().session.id()};
  const auto copyAtStore = [&](const Layout& source, std::optional<AccessToken> token) {
    const Layout from = stripeLayout(source, 0, admin.node().session.groups()).take();
    const store::Read look{
        .server = ServerId{2}, .stripe = store::stripeOf(from.content, 0), .group = from.stamp()};
    const store::Timestamp version = world.run(dial(admin, "s2")->call(look)).take().version;
    Layout to = from;
    to.content = layoutOf(own).content;
    return askStore(client, store::Prepare{.server = ServerId{2},
                                           .holder = stamp.writer,
                                           .layout = to,
                                           .stamp = stamp,
                                           .base = stamp,
                                           .token = tokenFor(client, own),
                                           .source = store::CopySource{from.content, version,
                                                                       std::move(token)}});
  };
  CHECK(copyAtStore(layoutOf(secret), std::nullopt) == ESTALE);
  CHECK(copyAtStore(layoutOf(secret), tokenFor(client, own)) == ESTALE);

  CHECK(write(client, open, "S").ok());
  CHECK(*read(admin, open) == "Secret");
  CHECK(*read(admin, secret) == "SECRET");
}

}  // namespace
}  // namespace abacus::versions
