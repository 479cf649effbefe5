// Random writes, syncs and faults against a model of what each piece of a file may hold.
// ABACUS_LOG_SEEDS sets the number of seeds.

#include <array>
#include <cstdlib>
#include <cstring>
#include <set>

#include "tests/fs/client/local_log_rig.h"

namespace abacus {
namespace {

// Cells straddle blocks and stripes. Each holds one stamp over and over, and a hole has stamp 0.
constexpr uint64_t kCellBytes = 3000;
constexpr uint64_t kCells = 256;

struct LoggedFileModel {
  void noteWritten(uint64_t first, uint64_t end, uint32_t stamp) {
    for (uint64_t cell = first; cell < end; ++cell) allowed[cell].insert(present[cell] = stamp);
  }
  void noteDurable() {
    for (uint64_t cell = 0; cell < kCells; ++cell) allowed[cell] = {present[cell]};
  }

  InodeId inode{};
  std::array<uint32_t, kCells> present{};
  std::array<std::set<uint32_t>, kCells> allowed;
};

class LogScenario {
 public:
  explicit LogScenario(uint64_t seed) : rig_(seed), random_(rig_.world.random) {
    for (size_t i = 0; i < files_.size(); ++i) {
      files_[i].inode = rig_.make(concat("file-", i), "");
      files_[i].noteDurable();
    }
    rig_.file.reset();
  }

  // Gives how many files were replayed.
  uint64_t run() {
    for (int round = 0; round < 8; ++round) {
      TaskGroup& writers = rig_.cluster.startClient("client").tasks;
      stopping_ = false;
      for (LoggedFileModel& file : files_) writers.spawn(work(file));
      rig_.world.runFor(Duration(random_.below(1'500'000'000)));
      if (random_.below(5) == 0) {
        frozen_ = true;
        rig_.machine().disk.setFrozen(true);
        rig_.world.runFor(Duration(random_.below(2'500'000'000)));
      }
      const uint64_t fault = random_.below(4);
      if (fault < 2) {
        stopping_ = true;
        rig_.world.run(writers.join());
      }
      if (fault == 0) share();
      if (fault == 1) expire();
      if (fault != 1) crash();
      check();
    }
    // Only a log that could not note what had drained may take a later change for a conflict.
    if (!frozen_) CHECK(rig_.conflictCopies().empty());
    return replayed_ + rig_.log().replayedFiles;
  }

 private:
  file::Write randomWrite(LoggedFileModel& file) {
    const uint64_t first = random_.below(kCells);
    const uint64_t end = std::min(kCells, first + 1 + random_.below(random_.below(8) ? 3 : 200));
    const std::vector<uint32_t> words((end - first) * kCellBytes / 4, ++stamp_);
    file.noteWritten(first, end, stamp_);
    return {.offset = first * kCellBytes,
            .data = Bytes::copyOf({reinterpret_cast<const char*>(words.data()), words.size() * 4})};
  }

  Task<> work(LoggedFileModel& file) {
    Client& client = rig_.cluster.startClient("client").client;
    const std::unique_ptr<OpenFile> opened = (co_await client.open(file.inode, 0, true)).take();
    while (!stopping_) {
      const uint64_t choice = random_.below(200);
      const uint64_t cell = random_.below(kCells);
      Status done = Done{};
      if (choice == 0) {
        const uint64_t kept = random_.below(3) == 0 ? 0 : cell;
        file.noteWritten(kept, kCells, 0);
        (co_await opened->resize(kept * kCellBytes)).take();
      } else if (choice == 1) {
        file.noteWritten(cell, cell + 1, 0);
        const file::Allocate hole{{}, {}, {cell * kCellBytes, kCellBytes}, true, true};
        done = co_await opened->allocate(hole);
      } else if (choice == 2) {
        done = co_await client.syncAll();
        file.noteDurable();
      } else if (choice < 110) {
        file::Write request = randomWrite(file);
        (co_await opened->write(std::move(request))).take();
      } else {
        done = co_await opened->sync(choice % 2 == 0);
        file.noteDurable();
      }
      done.take();
      co_await client.clock().sleep(random_.jitter(10ms));
    }
  }

  std::array<uint32_t, kCells> stampsOf(Client& by, InodeId inode) {
    std::string content = rig_.contentOf(by, inode);
    content.resize(kCells * kCellBytes);
    std::array<uint32_t, kCells> stamps{};
    // A cell that lies in two stripes may be torn, so its first word stands for it.
    for (uint64_t cell = 0; cell < kCells; ++cell)
      std::memcpy(&stamps[cell], content.data() + cell * kCellBytes, 4);
    return stamps;
  }

  // The other client reads one file, and writes it.
  void share() {
    LoggedFileModel& file = files_[random_.below(files_.size())];
    REQUIRE(stampsOf(rig_.other(), file.inode) == file.present);
    const auto theirs = rig_.open(rig_.other(), file.inode);
    REQUIRE(rig_.world.run(theirs->write(randomWrite(file))));
    REQUIRE(rig_.world.run(theirs->sync(true)));
    file.noteDurable();
  }

  void expire() {
    const SessionId session = rig_.client().node().session.id();
    rig_.world.fabric.isolate("client");
    rig_.world.runFor(70s);
    rig_.machine().disk.setFrozen(false);
    rig_.world.fabric.heal();
    rig_.cluster.runUntil([&] { return rig_.client().node().session.id() != session; }, "expiry");
    // These report the unsynced writes that were lost.
    for (const LoggedFileModel& file : files_)
      (void)rig_.world.run(rig_.open(rig_.client(), file.inode)->sync(false));
    (void)rig_.world.run(rig_.client().syncAll());
  }

  static Task<> startMounting(Client& client, Disk& disk) {
    (void)co_await client.openLog(disk, "LOG");
  }

  void crash() {
    replayed_ += rig_.log().replayedFiles;
    for (;;) {
      if (random_.below(2) == 0) {
        rig_.kill();
      } else {
        rig_.cutPower();
      }
      rig_.machine().disk.setFrozen(false);
      if (random_.below(3) != 0) break;
      // Once the old leases are gone, the next crash falls in the middle of the replay.
      rig_.world.runFor(70s);
      Client& client = rig_.client();
      rig_.cluster.startClient("client").tasks.spawn(startMounting(client, rig_.machine().disk));
      rig_.world.runFor(Duration(random_.below(200'000'000)));
    }
    rig_.mount();
  }

  void check() {
    for (LoggedFileModel& file : files_) {
      file.present = stampsOf(rig_.client(), file.inode);
      for (uint64_t cell = 0; cell < kCells; ++cell) {
        if (file.allowed[cell].contains(file.present[cell])) continue;
        FAIL("cell " << cell << " has stamp " << file.present[cell] << ", and not "
                     << *file.allowed[cell].rbegin());
      }
      if (random_.below(2) == 0) REQUIRE(stampsOf(rig_.other(), file.inode) == file.present);
      file.noteDurable();
    }
  }

  std::array<LoggedFileModel, 3> files_;
  LogRig rig_;
  Random& random_;
  uint32_t stamp_ = 0;
  uint64_t replayed_ = 0;
  bool stopping_ = false;
  bool frozen_ = false;
};

TEST_CASE("with a local log, no crash or expiry loses a synced write or brings back an older one") {
  const char* asked = std::getenv("ABACUS_LOG_SEEDS");
  const uint64_t seeds = asked != nullptr ? *parseNumber(asked) : 8;
  uint64_t replayed = 0;
  for (uint64_t seed = 1; seed <= seeds; ++seed) {
    INFO("seed " << seed);
    replayed += LogScenario(seed).run();
  }
  CHECK(replayed > seeds);
}

}  // namespace
}  // namespace abacus
