#include "fs/client/log/frames.h"
#include "rpc/wire/codec.h"
#include "tests/fs/client/local_log_rig.h"

namespace abacus {
namespace {

// Flips a bit of the first place in the log that has that text.
void damageLog(LogRig& rig, const std::string& text) {
  for (const char* name : {"log-0", "log-1"}) {
    const auto half = rig.machine().disk.openFile(name).take();
    const size_t at = rig.world.run(half->read(0, kMiB))->view().find(text);
    if (at == std::string_view::npos) continue;
    REQUIRE(rig.world.run(half->write(at, Bytes::copyOf(std::string(1, text[0] ^ 1)))));
    return;
  }
  FAIL("the log does not have that text");
}

TEST_CASE("a logged sync needs no server, and survives a power cut with its size and time") {
  LogRig rig;
  const InodeId inode = rig.make("file", "0123456789");
  rig.world.fabric.isolate("client");
  rig.writeLogged(2, "ab");
  rig.writeLogged(10, "end");
  rig.writeLogged(15, "far");
  const FileTime written = rig.world.run(rig.client().stat(inode))->mtime;
  CHECK(rig.log().waitingBytes == 8);
  rig.cutPower();
  rig.world.fabric.heal();
  CHECK(rig.contentOf(rig.other(), inode) == "0123456789");

  rig.mount();
  CHECK(rig.contentOf(rig.other(), inode) == std::string("01ab456789end\0\0far", 18));
  CHECK(rig.world.run(rig.other().stat(inode))->mtime == written);
  CHECK(rig.log().replayedFiles == 1);
  CHECK(rig.log().waitingFiles == 0);
  CHECK(rig.client().status().health == "healthy");
}

TEST_CASE("logged overwrites drain by themselves, and cross the link merged") {
  LogRig rig;
  const InodeId inode = rig.make("file", std::string(4096, '-'));
  const uint64_t before = rig.machine().network.sentBytes;
  for (int i = 0; i < 500; ++i) rig.writeLogged(0, std::string(4096, 'a' + i % 26));
  rig.world.runFor(3s);
  CHECK(rig.log().waitingBytes == 0);
  CHECK(rig.machine().network.sentBytes - before < 25 * 4096);
  rig.cutPower();
  CHECK(rig.contentOf(rig.other(), inode) == std::string(4096, 'a' + 499 % 26));
}

TEST_CASE("a cache that is on a far server comes home to the log") {
  LogRig rig;
  rig.make("file", std::string(kMiB, '-'));
  REQUIRE(rig.world.run(rig.client().pin({"/", "all", Place::kServer})));
  rig.writeSynced(*rig.file, 0, "hosted");
  REQUIRE(rig.log().loggedSyncs == 0);
  REQUIRE(rig.world.run(rig.client().pin({"/", "all", Place::kAuto})));
  for (uint64_t i = 0; i < 4000; ++i)
    rig.writeSynced(*rig.file, i * 37 % 256 * 4096, std::string(4096, 'd'));
  CHECK(rig.log().loggedSyncs > 3600);
}

TEST_CASE("another client sees a logged write, and what it does next is no conflict") {
  LogRig rig;
  const InodeId inode = rig.make("file", "old");
  rig.writeLogged(0, "log");
  const auto theirs = rig.open(rig.other(), inode);
  CHECK(rig.contentOf(rig.other(), inode) == "log");
  rig.cutPower();
  rig.writeSynced(*theirs, 0, "new");
  rig.mount();
  CHECK(rig.contentOf(rig.client(), inode) == "new");
  CHECK(rig.conflictCopies().empty());
}

TEST_CASE("a replay leaves alone what was synced with the servers while the log was frozen") {
  const bool truncates = GENERATE(false, true);
  LogRig rig;
  const InodeId inode = rig.make("file", "old");
  rig.writeLogged(0, "log");
  rig.machine().disk.setFrozen(true);
  if (truncates) REQUIRE(rig.world.run(rig.file->resize(1)));
  rig.writeSynced(*rig.file, 0, "N");
  CHECK(rig.hasProblem("the local log LOG does not answer"));
  CHECK(rig.client().status().health == "degraded");
  rig.writeSynced(*rig.file, 0, "n");
  rig.cutPower();
  rig.machine().disk.setFrozen(false);
  rig.mount();
  CHECK(rig.contentOf(rig.other(), inode) == (truncates ? "n" : "nog"));
  CHECK(rig.conflictCopies().empty());
}

TEST_CASE("a replay leaves alone an overwrite that was too large for the log") {
  LogRig rig;
  const InodeId inode = rig.make("file", std::string(kMiB, '-'));
  rig.writeLogged(0, "first");
  REQUIRE(rig.world.run(rig.client().syncAll()));
  rig.machine().network.bytesPerSecond = 1e9;
  rig.writeLogged(0, "log");
  for (int i = 0; i < 5; ++i) rig.write(*rig.file, 0, std::string(kMiB, 'a' + i));
  const uint64_t passed = rig.log().passedSyncs;
  REQUIRE(rig.world.run(rig.file->sync(true)));
  CHECK(rig.log().passedSyncs == passed + 1);
  rig.cutPower();
  rig.mount();
  CHECK(rig.contentOf(rig.other(), inode).substr(0, 3) == "eee");
}

TEST_CASE("a full log disk sends syncs to the servers until it has room again") {
  LogRig rig;
  const InodeId inode = rig.make("file", "");
  rig.machine().disk.capacityBytes = rig.machine().disk.usedBytes();
  const std::string block(600 * kKiB, 'd');
  for (uint64_t i = 0; i < 2; ++i) rig.writeSynced(*rig.file, i * block.size(), block);
  CHECK(rig.hasProblem("No space left"));
  CHECK(!rig.log().usable);
  CHECK(rig.log().waitingFiles == 0);

  rig.machine().disk.capacityBytes = kGiB;
  rig.world.runFor(5s);
  CHECK(rig.client().status().health == "healthy");
  rig.writeLogged(0, "x");
  rig.cutPower();
  rig.mount();
  CHECK(rig.contentOf(rig.other(), inode) == "x" + block.substr(1) + block);
}

TEST_CASE("the log stays within its size, however much passes through it") {
  LogRig rig;
  const InodeId inode = rig.make("file", "");
  rig.machine().disk.syncTime = 100us;
  for (int i = 0; i < 1600; ++i) {
    rig.writeSynced(*rig.file, 0, std::string(128 * kKiB, 'a' + i % 26));
    REQUIRE(rig.log().waitingBytes <= 24 * kMiB);
  }
  CHECK(rig.log().loggedSyncs > 1500);
  CHECK(rig.machine().disk.usedBytes() <= 128 * kMiB);
  rig.cutPower();
  rig.mount();
  CHECK(rig.contentOf(rig.other(), inode) == std::string(128 * kKiB, 'a' + 1599 % 26));
}

TEST_CASE("both versions are kept if another client changed the file, even if that one died too") {
  const bool dies = GENERATE(false, true);
  LogRig rig;
  const InodeId inode = rig.make("file", "0123456789");
  rig.writeLogged(0, "mine");
  rig.cutPower();
  rig.writeSynced(*rig.open(rig.other(), inode), 2, "THEIRS");
  if (dies) {
    rig.world.machine("other").network.unplug();
    rig.cluster.kill("other");
  }
  rig.mount();
  CHECK(rig.contentOf(rig.other(), inode) == "01THEIRS89");
  const std::vector<NamedEntry> copies = rig.conflictCopies();
  REQUIRE(copies.size() == 1);
  CHECK(rig.contentOf(rig.other(), copies[0].entry.inode) == "mineEIRS89");
  const Inode copy = rig.world.run(rig.other().stat(copies[0].entry.inode)).take();
  CHECK((copy.mode == (S_IFREG | 0600) && copy.uid == 7 && copy.gid == 8));
  CHECK(rig.hasProblem("/file was changed"));
  CHECK(rig.hasProblem(copies[0].name));

  REQUIRE(rig.world.run(rig.other().remove({{}, kRootInode, copies[0].name})));
  rig.world.runFor(3s);
  CHECK(rig.client().status().health == "healthy");
}

TEST_CASE("logged writes to a file that another client removed are kept, in the root if need be") {
  const bool withDirectory = GENERATE(false, true);
  LogRig rig;
  const directory::Create request{{}, kRootInode, "folder", S_IFDIR | 0755};
  const InodeId folder = rig.world.run(rig.client().create(request))->inode;
  rig.make("file", "0123", folder);
  rig.writeLogged(4, "mine");
  rig.cutPower();
  REQUIRE(rig.world.run(rig.other().remove({{}, folder, "file"})));
  if (withDirectory) REQUIRE(rig.world.run(rig.other().remove({{}, kRootInode, "folder", true})));
  rig.mount();
  const std::vector<NamedEntry> copies = rig.conflictCopies(withDirectory ? kRootInode : folder);
  REQUIRE(copies.size() == 1);
  CHECK(rig.contentOf(rig.other(), copies[0].entry.inode) == std::string("\0\0\0\0mine", 8));
  CHECK(rig.hasProblem("/folder/file was removed"));
}

TEST_CASE("a file that the client removed itself is no conflict, whenever it dies") {
  int gone = 0;
  for (int step = 0; step < 30; ++step) {
    LogRig rig;
    const InodeId inode = rig.make("file", "old");
    rig.writeLogged(0, "log");
    REQUIRE(rig.world.run(rig.client().remove({{}, kRootInode, "file"})));
    rig.client().metadata().writeBack().hurry();
    rig.world.runFor(step * 1ms);
    rig.cutPower();
    rig.mount();
    CHECK(rig.conflictCopies().empty());
    const bool there = rig.world.run(rig.other().lookup(kRootInode, "file")).ok();
    if (there) CHECK(rig.contentOf(rig.other(), inode) == "log");
    gone += there ? 0 : 1;
  }
  CHECK((gone > 0 && gone < 30));
}

Task<> mountQuietly(Client& client, Disk& disk) { (void)co_await client.openLog(disk, "LOG"); }

TEST_CASE("a crash at any moment of a replay loses nothing, and makes no second copy") {
  const bool conflicts = GENERATE(false, true);
  for (int step = 0; step < 40; ++step) {
    LogRig rig(step);
    const InodeId inode = rig.make("file", "0123456789");
    rig.writeLogged(0, "mine");
    rig.cutPower();
    rig.contentOf(rig.other(), inode);
    if (conflicts) rig.writeSynced(*rig.open(rig.other(), inode), 8, "XY");
    Client& client = rig.client();
    rig.cluster.startClient("client").tasks.spawn(mountQuietly(client, rig.machine().disk));
    rig.world.runFor(step * (conflicts ? 3ms : 1ms));
    rig.cutPower();
    rig.mount();
    CHECK(rig.contentOf(rig.other(), inode) == (conflicts ? "01234567XY" : "mine456789"));
    const std::vector<NamedEntry> copies = rig.conflictCopies();
    REQUIRE(copies.size() == (conflicts ? 1 : 0));
    if (conflicts) CHECK(rig.contentOf(rig.other(), copies[0].entry.inode) == "mine4567XY");
  }
}

Task<> appendQuietly(OpenFile& file, std::string text, bool& done) {
  file::Write request{.data = Bytes::copyOf(text), .append = true};
  const Result<file::Written> written = co_await file.write(std::move(request));
  done = written.ok();
}

TEST_CASE("logged writes outlive their session, and come before a write that was waiting") {
  LogRig rig;
  const InodeId inode = rig.make("file", "old");
  const SessionId session = rig.client().node().session.id();
  rig.world.fabric.isolate("client");
  rig.writeLogged(3, " logged");
  rig.world.runFor(70s);
  bool appended = false;
  TaskGroup waiting;
  waiting.spawn(appendQuietly(*rig.file, " later", appended));
  rig.world.fabric.heal();
  rig.world.run(waiting.join());
  CHECK(appended);
  CHECK(rig.client().node().session.id() != session);
  CHECK(rig.world.run(rig.file->sync(false)));
  CHECK(rig.contentOf(rig.other(), inode) == "old logged later");
  CHECK(rig.conflictCopies().empty());
}

TEST_CASE("logged writes that the stores have no room for are kept, named and stored later") {
  const bool remounts = GENERATE(false, true);
  LogRig rig;
  const InodeId inode = rig.make("file", "old");
  for (const std::string& name : rig.cluster.servers()) {
    sim::SimDisk& disk = rig.world.machine(name).disk;
    disk.capacityBytes = disk.usedBytes() + 64 * kKiB;
  }
  const std::string data(600 * kKiB, 'd');
  rig.writeLogged(3, data);
  rig.world.runFor(20s);
  CHECK(rig.hasProblem("synced writes to /file cannot be stored (No space left"));
  CHECK(rig.log().waitingBytes == data.size());
  if (remounts) {
    rig.file.reset();
    CHECK(rig.world.run(rig.client().finish()).code() == Client::kStillLogged);
    rig.kill();
  }
  for (const std::string& name : rig.cluster.servers())
    rig.world.machine(name).disk.capacityBytes = 1024 * kGiB;
  rig.world.runFor(20s);
  if (remounts) rig.mount();
  CHECK(rig.contentOf(rig.other(), inode) == "old" + data);
  CHECK(rig.conflictCopies().empty());
  CHECK(rig.client().status().health == "healthy");
}

TEST_CASE("a torn log is replayed up to the tear, and says so once") {
  LogRig rig;
  const InodeId inode = rig.make("file", "");
  rig.writeLogged(0, "first ");
  rig.writeLogged(6, "second ");
  rig.writeLogged(13, "third");
  rig.cutPower();
  damageLog(rig, "second");
  rig.mount();
  CHECK(rig.contentOf(rig.other(), inode) == "first ");
  CHECK(rig.hasProblem("the local log LOG is torn at byte"));
  rig.cutPower();
  rig.mount();
  CHECK(rig.contentOf(rig.other(), inode) == "first ");
  CHECK(rig.client().status().health == "healthy");
}

TEST_CASE("a log that has lost either of its files says so") {
  LogRig rig;
  rig.kill();
  REQUIRE(rig.machine().disk.removeFile(GENERATE("log-0", "log-1")));
  rig.mount();
  CHECK(rig.hasProblem("is torn at the start of log-"));
}

TEST_CASE("a log of a newer format is refused, and left as it is") {
  LogRig rig;
  rig.kill();
  local_log::Cursor cursor;
  const Chain newer =
      local_log::frameRecords({encode(local_log::Header{local_log::kFormat + 1, 3})}, cursor);
  const auto half = rig.machine().disk.openFile("log-1").take();
  REQUIRE(rig.world.run(half->write(0, newer)));
  const Status opened = rig.world.run(rig.client().openLog(rig.machine().disk, "LOG"));
  REQUIRE(!opened);
  CHECK(opened.error().message.find("LOG: it has format 2") != std::string::npos);
  CHECK(rig.world.run(half->read(0, newer.size()))->view() == newer.toString());
}

}  // namespace
}  // namespace abacus
