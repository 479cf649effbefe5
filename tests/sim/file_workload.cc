#include "tests/sim/file_workload.h"

#include <array>
#include <stdexcept>

#include "rpc/task/text.h"

namespace abacus::sim {
namespace {

constexpr uint64_t kCell = History::kCellBytes;
constexpr uint64_t kUnitCells = kDefaultUnitBytes / kCell;
// The shared file is used only this close to the ends of its units, which keeps a run cheap.
constexpr uint64_t kUsedCells = 40;
constexpr uint64_t kUsedUnits = 4;
constexpr uint64_t kSharedCells = kUsedUnits * kUnitCells + kUsedCells;

constexpr std::array kOperationNames{"read",      "write",      "synced write",    "sync",
                                     "append",    "small file", "scattered write", "pin",
                                     "conversion"};
// Each operation, as many times as it is likely.
constexpr std::array<uint8_t, 27> kOperationMix{0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2,
                                                2, 3, 4, 4, 5, 5, 6, 6, 6, 7, 7, 7, 8};

Task<Result<InodeId>> createFile(Client& client, std::string name) {
  const directory::Create request{.parent = kRootInode, .name = name, .mode = S_IFREG | 0644};
  const directory::Found found = CO_TRY(co_await client.create(request));
  co_return found.inode;
}

std::string noteName(uint64_t number, bool renamed) {
  return concat(renamed ? "renamed-" : "note-", number);
}

}  // namespace

enum class FileWorkload::Operation : uint8_t {
  kRead,
  kWrite,
  kSyncedWrite,
  kSync,
  kAppend,
  kNote,
  kScatter,
  kMigrate,
  kConvert,
};

struct FileWorkload::Worker {
  std::string clientName;
  Client& client;
  std::unique_ptr<OpenFile> file;
  // Since the descriptor last reported an error.
  std::vector<History::WriteId> unsynced;
};

FileWorkload::FileWorkload(World& world, Cluster& cluster, Counts& counts,
                           std::vector<Template> templates, bool mayRunOutOfSpace)
    : world_(world),
      cluster_(cluster),
      counts_(counts),
      templates_(std::move(templates)),
      mayRunOutOfSpace_(mayRunOutOfSpace),
      history_(kSharedCells, true) {}

void FileWorkload::fail(std::string problem) {
  world_.trace("WRONG: ", problem);
  if (!problem_) problem_ = std::move(problem);
}

Task<> FileWorkload::createFiles(Client& client) {
  (co_await client.setTemplate(kRootInode, templates_[0])).take();
  shared_ = (co_await createFile(client, "shared")).take();
  log_ = (co_await createFile(client, "log")).take();
  long_ = (co_await createFile(client, "long")).take();
  const std::unique_ptr<OpenFile> file = (co_await client.open(shared_, 0, true)).take();
  (co_await file->resize(kSharedCells * kCell)).take();
  (co_await client.syncAll()).take();
}

void FileWorkload::allow(uint64_t operations) {
  operationsLeft_ = operations;
  moreWork_.wakeAll();
}

Task<> FileWorkload::work(std::string clientName, Client& client) {
  co_await client.node().session.untilValid();
  Worker worker{std::move(clientName), client};
  for (;;) {
    while (operationsLeft_ == 0) co_await moreWork_.wait();
    --operationsLeft_;
    ++busy_;
    const Finally done([this] { --busy_; });
    const uint8_t operation = kOperationMix.at(world_.random.below(kOperationMix.size()));
    const char* name = kOperationNames.at(operation);
    world_.trace(worker.clientName, " begins a ", name);
    const SessionId began = client.node().session.id();
    const Status outcome = co_await operate(worker, Operation{operation});
    world_.trace(worker.clientName, " ends a ", name, " with errno ", outcome.code());
    // ESTALE is for an open file that was lost, uncommitted, with its session. A host can know of
    // that before the client does.
    const ManagerSession& session = client.node().session;
    const int code = outcome.code();
    const bool excused = code == EIO || (code == ENOSPC && mayRunOutOfSpace_) ||
                         (code == ESTALE && (session.id() != began || !session.valid()));
    if (!outcome && !excused && Operation{operation} < Operation::kMigrate) {
      fail(concat("a ", name, " failed: ", outcome.error().describe()));
    }
    if (!outcome)
      ++counts_[concat("times a ", name, " failed: ", Error{outcome.code()}.describe())];
    co_await world_.sleep(1us * world_.random.below(2000));
  }
}

Task<Status> FileWorkload::operate(Worker& worker, Operation operation) {
  if (!worker.file) worker.file = CO_TRY(co_await worker.client.open(shared_, 0, true));
  Random& random = world_.random;
  const uint64_t boundary = (1 + random.below(kUsedUnits)) * kUnitCells;
  const uint64_t first = boundary - kUsedCells + random.below(2 * kUsedCells);
  const uint64_t most = boundary + kUsedCells - first;
  const uint64_t count =
      random.below(4) == 0 ? most : 1 + random.below(std::min<uint64_t>(most, 6));
  switch (operation) {
    case Operation::kRead:
      co_return co_await read(*worker.file, first, count);
    case Operation::kWrite:
      co_return co_await write(worker, first, count);
    case Operation::kSyncedWrite:
      CO_TRY(co_await write(worker, first, count));
      co_return co_await sync(worker);
    case Operation::kSync:
      co_return co_await sync(worker);
    case Operation::kAppend:
      co_return co_await append(worker.client);
    case Operation::kNote:
      co_return co_await makeNote(worker.client);
    case Operation::kScatter:
      co_return co_await scatter(worker.client);
    case Operation::kMigrate:
      co_return co_await migrate(worker.client);
    case Operation::kConvert:
      if (random.below(4) == 0) co_return co_await drain(worker.client);
      co_return co_await convert(worker.client,
                                 std::array{log_, long_, shared_, shared_}.at(random.below(4)));
  }
  co_return Done{};
}

Task<Status> FileWorkload::read(OpenFile& file, uint64_t first, uint64_t count) {
  const uint64_t began = history_.tick();
  const Result<Chain> data = co_await file.read({first * kCell, count * kCell});
  if (!data) fail("a read failed: " + data.error().describe());
  if (!data) co_return data.error();
  ++counts_["reads"];
  try {
    if (data->size() != count * kCell) throw std::runtime_error("a read is short");
    history_.check(began, first, *data);
  } catch (const std::runtime_error& wrong) {
    fail(wrong.what());
  }
  co_return Done{};
}

Task<Status> FileWorkload::write(Worker& worker, uint64_t first, uint64_t count) {
  std::vector<uint64_t> cells;
  for (uint64_t i = 0; i < count; ++i) cells.push_back(first + i);
  const History::WriteId id = history_.beginWrite(cells, false);
  world_.trace(worker.clientName, " writes ", id, " to ", count, " cells from ", first);
  const SessionId began = worker.client.node().session.id();
  const file::Write request{.offset = first * kCell, .data = History::bytesOf(id, first, count)};
  const Result<file::Written> written = co_await worker.file->write(request);
  if (!written) worker.unsynced.clear();
  if (!written) co_return written.error();
  ++counts_["writes"];
  worker.unsynced.push_back(id);
  history_.buffer(id, [this, began, clientName = worker.clientName] {
    if (mayRunOutOfSpace_ || !cluster_.running(clientName)) return false;
    const ManagerSession& session = cluster_.startClient(clientName).client.node().session;
    return session.valid() && session.id() == began;
  });
  co_return Done{};
}

Task<Status> FileWorkload::sync(Worker& worker) {
  const std::vector<History::WriteId> covered = std::exchange(worker.unsynced, {});
  CO_TRY(co_await worker.file->sync(world_.random.below(2) == 0));
  ++counts_["syncs"];
  for (const History::WriteId id : covered) history_.acknowledge(id);
  co_return Done{};
}

Task<Status> FileWorkload::append(Client& client) {
  const std::unique_ptr<OpenFile> file = CO_TRY(co_await client.open(log_, 0, true));
  const History::WriteId id = history_.unusedId();
  const file::Write request{.data = History::bytesOf(id, 0, 1), .append = true};
  const file::Written written = CO_TRY(co_await file->write(request));
  CO_TRY(co_await file->sync(true));
  ++counts_["synced appends"];
  if (!appended_.emplace(written.offset, id).second) fail("two appends got the same offset");
  co_return Done{};
}

// Writes a few cells that were never written before, mostly beyond the file's end.
Task<Status> FileWorkload::scatter(Client& client) {
  Random& random = world_.random;
  const std::unique_ptr<OpenFile> file = CO_TRY(co_await client.open(long_, 0, true));
  std::vector<uint64_t> offsets;
  for (uint64_t left = 1 + random.below(2); left != 0; --left) {
    const uint64_t end = scattered_.empty() ? 0 : scattered_.rbegin()->first / kDefaultUnitBytes;
    const uint64_t step = 1 + random.below(random.below(2) == 0 ? 8 : 200);
    const uint64_t unit = random.below(4) == 0 ? random.below(end + 1) : end + step;
    const uint64_t offset = unit * kDefaultUnitBytes;
    const History::WriteId id = history_.unusedId();
    if (!scattered_.try_emplace(offset, id, false).second) continue;
    const file::Write request{.offset = offset, .data = History::bytesOf(id, 0, 1)};
    CO_TRY(co_await file->write(request));
    offsets.push_back(offset);
  }
  if (offsets.empty()) co_return Done{};
  Result<uint64_t> found = offsets.back();
  if (random.below(4) == 0) found = co_await file->seek(offsets.back(), false);
  CO_TRY(co_await file->sync(random.below(2) == 0));
  if (found ? *found != offsets.back() : found.code() == ENXIO) fail("a seek missed new data");
  ++counts_["synced scattered writes"];
  for (const uint64_t offset : offsets) scattered_.at(offset).second = true;
  co_return Done{};
}

Task<Status> FileWorkload::makeNote(Client& client) {
  const uint64_t number = ++lastNote_;
  const InodeId inode = CO_TRY(co_await createFile(client, noteName(number, false)));
  std::unique_ptr<OpenFile> file = CO_TRY(co_await client.open(inode, 0, true));
  const Bytes first = History::bytesOf(history_.unusedId(), 0, 1 + world_.random.below(48));
  Note made{std::string(first.view())};
  const file::Write write{.data = first};
  CO_TRY(co_await file->write(write));
  if (world_.random.below(3) == 0) {
    std::optional<Status> converted;
    TaskGroup converting;
    converting.spawn(detail::storeResult(convert(client, inode), converted));
    for (int edits = 0; edits < 5; ++edits) CO_TRY(co_await edit(*file, made.data));
  }
  CO_TRY(co_await file->sync(false));
  file.reset();
  ++counts_["synced small files"];
  Note& note = notes_[number] = std::move(made);

  const uint64_t fate = world_.random.below(3);
  const SessionId began = client.node().session.id();
  note.renaming = fate == 1;
  note.removing = fate == 2;
  const directory::Rename rename{
      {}, kRootInode, noteName(number, false), kRootInode, noteName(number, true)};
  const directory::Remove remove{{}, kRootInode, noteName(number, false)};
  if (note.renaming) CO_TRY(co_await client.rename(rename));
  if (note.removing) CO_TRY(co_await client.remove(remove));
  CO_TRY(co_await client.syncAll());
  // A change lost with its session is reported once, perhaps to the client's other worker.
  if (client.node().session.id() != began) co_return Done{};
  note.renamed = note.renaming;
  note.removed = note.removing;
  co_return Done{};
}

Task<Status> FileWorkload::edit(OpenFile& file, std::string& model) {
  Random& random = world_.random;
  co_await world_.sleep(1us * random.below(3000));
  const uint64_t offset = random.below(2) * (kDefaultUnitBytes - 10'000) + random.below(20'000);
  const uint64_t choice = random.below(5);
  if (choice <= 1) {
    model.resize(choice == 0 && random.below(2) == 0 ? 0 : offset);
    CO_TRY(co_await file.resize(model.size()));
    co_return Done{};
  }
  const uint64_t length = 1 + random.below(8 * kCell);
  model.resize(std::max<uint64_t>(model.size(), offset + length));
  if (choice == 2) {
    model.replace(offset, length, length, '\0');
    const file::Allocate punch{.range = {offset, length}, .zero = true};
    co_return co_await file.allocate(punch);
  }
  const Bytes data = History::bytesOf(history_.unusedId(), 0, 8).slice(0, length);
  model.replace(offset, length, data.view());
  const file::Write write{.offset = offset, .data = data};
  CO_TRY(co_await file.write(write));
  co_return Done{};
}

Task<Status> FileWorkload::drain(Client& client) {
  const std::vector<std::string>& servers = cluster_.servers();
  const upkeep::ChangeServer request{
      world_.machine(servers.back()).address(),
      world_.random.below(3) == 0 ? upkeep::ServerAction::kUndrain : upkeep::ServerAction::kDrain};
  CO_TRY(co_await client.node().session.call(request));
  ++counts_["drains begun or undone"];
  co_return Done{};
}

Task<Status> FileWorkload::migrate(Client& client) {
  constexpr std::array kKinds{"all", "raid", "cache", "directory"};
  const Place place = world_.random.below(2) == 0 ? Place::kClient : Place::kServer;
  const Pin pin{"/", kKinds.at(world_.random.below(kKinds.size())), place};
  const uint64_t before = client.status().own.migrationCount;
  world_.trace("pins ", pin.kind, place == Place::kClient ? " at the client" : " at a server");
  ++counts_["pins begun"];
  CO_TRY(co_await client.pin(pin));
  ++counts_["pins finished"];
  counts_["objects moved by pins"] += client.status().own.migrationCount - before;
  co_return Done{};
}

Task<Status> FileWorkload::convert(Client& client, InodeId inode) {
  const Template stack = templates_[world_.random.below(templates_.size())];
  world_.trace("inode ", inode, " is to become ", stack.dataUnits, '+', stack.parityUnits);
  ++counts_["conversions begun"];
  CO_TRY(co_await client.setTemplate(inode, stack));
  ++counts_["conversions finished"];
  co_return Done{};
}

Task<> FileWorkload::verify(Client& client) {
  const auto expect = [this](const Status& outcome, std::string_view what) {
    if (!outcome) fail(concat(what, ": ", outcome.error().describe()));
  };
  const auto file = co_await client.open(shared_, 0, false);
  if (!file) co_return expect(file.error(), "the shared file");
  for (uint64_t unit = 1; unit <= kUsedUnits; ++unit) {
    (void)co_await read(**file, unit * kUnitCells - kUsedCells, 2 * kUsedCells);
  }
  const Status log = co_await verifyLog(client);
  expect(log, "the log");
  const Status scattered = co_await verifyScattered(client);
  expect(scattered, "the long file");
  for (const auto& entry : notes_) {
    const Status note = co_await verifyNote(client, entry.first, entry.second);
    expect(note, noteName(entry.first, false));
  }
}

Task<Status> FileWorkload::verifyLog(Client& client) {
  const std::unique_ptr<OpenFile> file = CO_TRY(co_await client.open(log_, 0, false));
  const Chain data = CO_TRY(co_await file->read({0, kMiB}));
  for (const auto& [offset, id] : appended_) {
    if (data.slice(offset, kCell).toString() != History::bytesOf(id, 0, 1).view()) {
      co_return Error{EIO, concat("the synced record at ", offset, " is gone")};
    }
  }
  co_return Done{};
}

Task<Status> FileWorkload::verifyScattered(Client& client) {
  const std::unique_ptr<OpenFile> file = CO_TRY(co_await client.open(long_, 0, false));
  for (const auto& entry : scattered_) {
    const auto [id, synced] = entry.second;
    const Chain data = CO_TRY(co_await file->read({entry.first, kCell}));
    const std::string found = data.toString();
    if (found == History::bytesOf(id, 0, 1).view()) continue;
    if (synced || found.find_first_not_of('\0') != std::string::npos)
      co_return Error{EIO, concat("the cell at ", entry.first, " is wrong")};
  }
  co_return Done{};
}

Task<Status> FileWorkload::verifyNote(Client& client, uint64_t number, Note note) {
  const auto old = co_await client.lookup(kRootInode, noteName(number, false));
  const auto renamed = co_await client.lookup(kRootInode, noteName(number, true));
  if (old && (renamed || note.renamed || note.removed)) co_return Error{EEXIST};
  if (renamed && !note.renaming) co_return Error{EEXIST};
  if (!old && !renamed) co_return note.removing ? Status(Done{}) : old.error();
  const InodeId inode = old ? old->inode : renamed->inode;
  const std::unique_ptr<OpenFile> file = CO_TRY(co_await client.open(inode, 0, false));
  const Chain data = CO_TRY(co_await file->read({0, kMiB}));
  if (data.toString() == note.data) co_return Done{};
  co_return Error{EIO, "it does not hold what was synced"};
}

Task<> FileWorkload::removeFiles(Client& client) {
  const directory::Page page = (co_await client.list(kRootInode, "")).take();
  for (const NamedEntry& entry : page.entries) {
    const directory::Remove remove{{}, kRootInode, entry.name};
    if (!co_await client.remove(remove)) fail("cannot remove " + entry.name);
  }
}

}  // namespace abacus::sim
