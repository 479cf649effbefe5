#include "tests/sim/cache_workload.h"

#include <array>
#include <stdexcept>

#include "fs/client/warm.h"
#include "objects/cache/file_data.h"
#include "objects/cache/ranges.h"
#include "tests/sim/tree_driver.h"

namespace abacus::sim {
namespace {

constexpr uint64_t kCellSize = History::kCellBytes;
// The files are used only this close to the ends of their first two units, which keeps a run cheap
// and has clients meet on the same cells.
constexpr uint64_t kReachCells = 48;
constexpr uint64_t kCellsOfUnit = kDefaultUnitBytes / kCellSize;
constexpr uint64_t kCellsOfFile = 2 * kCellsOfUnit + kReachCells;

Range bytesOfCells(Range cells) { return {cells.offset * kCellSize, cells.length * kCellSize}; }

std::vector<uint64_t> numbersOf(Range cells) {
  std::vector<uint64_t> numbers;
  for (uint64_t cell = cells.offset; cell < cells.end(); ++cell) numbers.push_back(cell);
  return numbers;
}

}  // namespace

CacheWorkload::CacheWorkload(World& world, Cluster& cluster, Counts& counts, Template shape,
                             bool mayRunOutOfSpace)
    : world_(world),
      cluster_(cluster),
      counts_(counts),
      shape_(shape),
      mayRunOutOfSpace_(mayRunOutOfSpace) {}

void CacheWorkload::fail(std::string problem) {
  world_.trace("WRONG: ", problem);
  if (!problem_) problem_ = std::move(problem);
}

Task<> CacheWorkload::createFiles(Client& client) {
  const directory::Create make{.parent = kRootInode, .name = "data", .mode = S_IFDIR | 0755};
  directory_ = (co_await client.create(make))->inode;
  for (int kind = 0; kind < 3; ++kind) {
    const Template stack{shape_.dataUnits, shape_.parityUnits, kind == 1, kind == 2};
    (co_await client.setTemplate(directory_, stack)).take();
    const directory::Create request{
        .parent = directory_, .name = concat("file-", kind), .mode = S_IFREG | 0644};
    const InodeId inode = (co_await client.create(request))->inode;
    Subject& subject = subjects_.emplace_back(Subject{inode, History(kCellsOfFile, true)});
    const std::unique_ptr<OpenFile> file = (co_await client.open(inode, 0, true)).take();
    for (const uint64_t boundary : {kCellsOfUnit, 2 * kCellsOfUnit}) {
      const Range cells{boundary - kReachCells, 2 * kReachCells};
      const History::WriteId id = subject.history.beginWrite(numbersOf(cells), false);
      const file::Write write{.offset = cells.offset * kCellSize,
                              .data = History::bytesOf(id, cells.offset, cells.length)};
      (co_await file->write(write)).take();
      subject.history.acknowledge(id);
    }
  }
  (co_await client.syncAll()).take();
}

void CacheWorkload::allow(uint64_t operations) {
  operationsLeft_ = operations;
  moreWork_.wakeAll();
}

Task<> CacheWorkload::work(std::string clientName, Client& client) {
  for (;;) {
    while (operationsLeft_ == 0) co_await moreWork_.wait();
    --operationsLeft_;
    ++busy_;
    const Finally done([this] { --busy_; });
    const Status outcome = co_await operate(clientName, client);
    if (!outcome) ++counts_["operations that failed: " + Error{outcome.code()}.describe()];
    co_await world_.sleep(1us * world_.random.below(2000));
  }
}

// Mostly one of a few stretches, so that clients ask each other for the same pieces.
Range CacheWorkload::chooseCells() {
  Random& random = world_.random;
  const uint64_t start = (1 + random.below(2)) * kCellsOfUnit - kReachCells;
  if (random.below(3) != 0) return {start + random.below(2) * kReachCells, kReachCells};
  const uint64_t skipped = random.below(2 * kReachCells);
  return {start + skipped, 1 + random.below(2 * kReachCells - skipped)};
}

Task<Status> CacheWorkload::operate(const std::string& clientName, Client& client) {
  Random& random = world_.random;
  Subject& subject = subjects_[random.below(subjects_.size())];
  const uint64_t choice = random.below(24);
  world_.trace(clientName, " does ", choice, " to inode ", subject.inode);
  if (choice == 0) co_return co_await rearrange(client, subject.inode);
  if (choice == 1) {
    CO_TRY(co_await warmStep(client.node(), subject.inode, 0));
    ++counts_["files warmed"];
    co_return Done{};
  }
  Range cells = chooseCells();
  if (choice < 6) {
    const Range part{cells.offset, std::min(cells.length, 1 + random.below(16))};
    CO_TRY(co_await change(clientName, client, subject, part));
    if (random.below(2) == 0) co_return Done{};
  }
  // As if memory had run short, so that the read goes down the stack under the same lease.
  const std::shared_ptr<LeasedInode> known = client.metadata().known(subject.inode);
  if (known && known->data) static_cast<cache::FileData&>(*known->data).forget(cache::kEverything);
  const std::unique_ptr<OpenFile> file = CO_TRY(co_await client.open(subject.inode, 0, false));
  co_return co_await read(subject, *file, cells);
}

Task<Status> CacheWorkload::read(Subject& subject, OpenFile& file, Range cells) {
  const uint64_t began = subject.history.tick();
  const Result<Chain> data = co_await file.read(bytesOfCells(cells));
  if (!data) fail("a read failed: " + data.error().describe());
  if (!data) co_return data.error();
  ++counts_["reads"];
  try {
    if (data->size() != cells.length * kCellSize) throw std::runtime_error("a read is short");
    subject.history.check(began, cells.offset, *data);
  } catch (const std::runtime_error& wrong) {
    fail(concat("inode ", subject.inode, ": ", wrong.what()));
  }
  co_return Done{};
}

// A sync may reach only the local log, so a write counts as acknowledged once the servers have it.
Task<Status> CacheWorkload::change(const std::string& clientName, Client& client, Subject& subject,
                                   Range cells) {
  Random& random = world_.random;
  const std::unique_ptr<OpenFile> file = CO_TRY(co_await client.open(subject.inode, 0, true));
  const ManagerSession& session = client.node().session;
  const SessionId began = session.id();
  const uint64_t losses = client.metadata().losses().count();
  const bool punches = random.below(5) == 0;
  const History::WriteId id = subject.history.beginWrite(numbersOf(cells), punches);
  world_.trace(clientName, punches ? " punches " : " writes ", id, " at ", cells.offset, '+',
               cells.length, " of inode ", subject.inode);
  if (punches) {
    const file::Allocate punch{.range = bytesOfCells(cells), .zero = true, .keepSize = true};
    CO_TRY(co_await file->allocate(punch));
  } else {
    const file::Write write{.offset = cells.offset * kCellSize,
                            .data = History::bytesOf(id, cells.offset, cells.length)};
    CO_TRY(co_await file->write(write));
  }
  ++counts_["writes"];
  subject.history.buffer(id, [this, began, clientName] {
    if (mayRunOutOfSpace_ || !cluster_.running(clientName)) return false;
    const ManagerSession& now = cluster_.startClient(clientName).client.node().session;
    return now.valid() && now.id() == began;
  });
  if (random.below(4) != 0) CO_TRY(co_await file->sync(random.below(2) == 0));
  if (random.below(3) == 0) co_return Done{};
  CO_TRY(co_await client.metadata().writeBack().untilAllDurable());
  if (session.id() == began && client.metadata().losses().count() == losses)
    subject.history.acknowledge(id);
  co_return Done{};
}

Task<Status> CacheWorkload::rearrange(Client& client, InodeId inode) {
  Random& random = world_.random;
  const uint64_t choice = random.below(6);
  if (choice == 0) {
    const Template stack{shape_.dataUnits, shape_.parityUnits, false, random.below(2) == 0};
    CO_TRY(co_await client.setTemplate(inode, stack));
    ++counts_["conversions"];
  } else if (choice <= 2) {
    const versions::TakeSnapshot request{rootActor(), directory_, concat('s', ++snapshots_)};
    CO_TRY(co_await client.versions().call(request));
    ++counts_["snapshots"];
  } else {
    constexpr std::array kKinds{"all", "raid", "nearby", "cache"};
    constexpr std::array kPlaces{Place::kClient, Place::kServer, Place::kAuto};
    const Pin pin{"/", kKinds.at(random.below(kKinds.size())), kPlaces.at(random.below(3))};
    CO_TRY(co_await client.pin(pin));
    ++counts_["pins"];
  }
  co_return Done{};
}

Task<> CacheWorkload::verify(Client& client) {
  for (Subject& subject : subjects_) {
    const auto file = co_await client.open(subject.inode, 0, false);
    if (!file) co_return fail("a file cannot be opened: " + file.error().describe());
    (void)co_await read(subject, **file, {0, kCellsOfFile});
  }
}

}  // namespace abacus::sim
