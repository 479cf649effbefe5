#include <array>
#include <stdexcept>

#include "rpc/task/text.h"
#include "tests/sim/data_plane.h"
#include "tests/sim/history.h"
#include "tests/sim/scenarios.h"

namespace abacus::sim {
namespace {

// Just large enough for a whole unit to go to an extent file.
constexpr uint32_t kSmallUnitBytes = 40 * kKiB;
constexpr uint64_t kStripes = 3;
constexpr size_t kMostMends = 100;
constexpr int kStripeFaultRounds = 20;

// The later shapes are for groups, where a place must be able to move without any parity.
Layout layoutFor(uint64_t seed, bool grouped) {
  constexpr std::array<std::pair<uint8_t, uint8_t>, 7> kShapes{
      {{1, 1}, {2, 1}, {4, 2}, {1, 2}, {2, 0}, {2, 1}, {1, 0}}};
  const auto [dataUnits, parityUnits] = kShapes.at(seed % (grouped ? kShapes.size() : 3));
  return DataPlane::layout(2, dataUnits, parityUnits, kSmallUnitBytes);
}

class StripesScenario {
 public:
  StripesScenario(uint64_t seed, Counts& counts, bool grouped)
      : counts_(counts),
        layout_(layoutFor(seed, grouped)),
        stripeCells_(layout_.stripeBytes() / History::kCellBytes),
        history_(kStripes * stripeCells_),
        world_(seed),
        // Spare disks give places somewhere to go.
        plane_(world_, layout_.width() + (grouped ? 1 + seed % 2 : 0),
               grouped ? std::optional<Duration>(seed % 4 < 2 ? 1s : 10min) : std::nullopt),
        faults_(world_,
                {plane_.servers(),
                 {"c1", "c2"},
                 [this](const std::string& name) { start(name); },
                 [this](const std::string& name) { plane_.kill(name); }},
                counts) {
    if (grouped) layout_ = plane_.inGroups(layout_, kStripes - 1);
  }

  uint64_t run();

 private:
  struct Span {
    uint64_t first;
    uint64_t count;

    Range bytes() const { return {first * History::kCellBytes, count * History::kCellBytes}; }
    void appendTo(std::vector<uint64_t>& cells) const {
      for (uint64_t i = 0; i < count; ++i) cells.push_back(first + i);
    }
  };

  void start(const std::string& name);
  Task<> work(DataNode& node);
  Task<> read(DataNode& node, Span span);
  Task<Status> write(DataNode& node, std::vector<Span> spans, bool zeros);
  Task<> writeAsExpiredHolder(DataNode& node);
  Span randomSpan();
  void burst();
  void advance(Duration duration);
  void finishWork();
  void requireSound();
  void changeDrain();
  void countSwaps();
  void wipeServers();
  void expect(const Error& error, std::string_view during);

  Counts& counts_;
  Layout layout_;
  uint64_t stripeCells_;
  History history_;
  // Writes that have not been answered, or that failed, and their sessions.
  std::map<History::WriteId, SessionId> inDoubt_;
  std::vector<SessionId> expired_;
  std::optional<std::string> problem_;
  uint64_t groupVersion_ = 0;
  uint64_t operationsLeft_ = 0;
  size_t busy_ = 0;
  WaitList moreWork_;
  World world_;
  DataPlane plane_;
  Faults faults_;
};

void StripesScenario::start(const std::string& name) {
  DataNode& node = plane_.node(name);
  if (!node.tasks.empty() || (node.store && name != "s2")) return;
  node.tasks.spawn(work(node));
  node.tasks.spawn(work(node));
}

StripesScenario::Span StripesScenario::randomSpan() {
  Random& random = world_.random;
  const uint64_t kind = random.below(8);
  if (kind == 0) return {random.below(kStripes) * stripeCells_, stripeCells_};
  const uint64_t first = random.below(kStripes * stripeCells_);
  return {first, std::min(1 + random.below(kind <= 2 ? 64 : 6), kStripes * stripeCells_ - first)};
}

Task<> StripesScenario::work(DataNode& node) {
  co_await node.session->untilValid();
  for (;;) {
    while (operationsLeft_ == 0) co_await moreWork_.wait();
    --operationsLeft_;
    ++busy_;
    const Finally idle([this] { --busy_; });
    const uint64_t choice = world_.random.below(20);
    std::vector<Span> spans{randomSpan()};
    if (choice < 8) {
      co_await read(node, spans[0]);
    } else if (choice == 8) {
      co_await writeAsExpiredHolder(node);
    } else {
      const Span second = randomSpan();
      if (choice > 15 && second.first > spans[0].first + spans[0].count) spans.push_back(second);
      (void)co_await write(node, spans, choice == 9);
    }
    co_await world_.sleep(1us * world_.random.below(2000));
  }
}

void StripesScenario::expect(const Error& error, std::string_view during) {
  ++counts_[concat(during, " failed with errno ", error.code)];
  const bool sessionEnded = error.code == EKEYEXPIRED || error.code == ENOTCONN;
  if (during == "a write" && (error.code == ENOSPC || sessionEnded)) return;
  if (error.code == EIO && faults_.mayDamage) return;
  problem_ = concat(during, " failed: ", error.describe());
}

Task<> StripesScenario::read(DataNode& node, Span span) {
  const uint64_t began = history_.tick();
  const content::Read request{layout_, span.bytes()};
  const Result<Chain> data = co_await node.engine->handle(request);
  if (!data) co_return expect(data.error(), "a read");
  ++counts_["reads"];
  try {
    if (data->size() != request.range.length) throw std::runtime_error("a read is short");
    history_.check(began, span.first, *data);
  } catch (const std::runtime_error& wrong) {
    problem_ = wrong.what();
  }
}

Task<Status> StripesScenario::write(DataNode& node, std::vector<Span> spans, bool zeros) {
  if (node.session->id() == SessionId{}) co_await node.session->untilValid();
  const SessionId holder = node.session->id();
  std::vector<uint64_t> cells;
  for (const Span& span : spans) span.appendTo(cells);
  const History::WriteId id = history_.beginWrite(cells, zeros);
  inDoubt_[id] = holder;
  Status outcome = Done{};
  if (zeros) {
    const content::Zero request{{}, layout_, holder, spans[0].bytes()};
    outcome = co_await node.engine->handle(request);
  } else {
    content::Write request{.layout = layout_, .holder = holder};
    for (const Span& span : spans) {
      request.extents.push_back(
          {span.bytes().offset, History::bytesOf(id, span.first, span.count)});
    }
    outcome = co_await node.engine->handle(request);
  }
  if (outcome) {
    ++counts_["writes"];
    inDoubt_.erase(id);
    history_.acknowledge(id);
  } else {
    expect(outcome.error(), "a write");
  }
  co_return outcome;
}

Task<> StripesScenario::writeAsExpiredHolder(DataNode& node) {
  if (expired_.empty()) co_return;
  const Span span = randomSpan();
  content::Write request{.layout = layout_, .holder = expired_.back()};
  request.extents.push_back(
      {span.bytes().offset, History::bytesOf(history_.unusedId(), span.first, span.count)});
  if (co_await node.engine->handle(request)) problem_ = "an expired holder's write was accepted";
  ++counts_["writes by expired holders"];
}

void StripesScenario::advance(Duration duration) {
  world_.runFor(duration);
  if (problem_) throw std::runtime_error(*problem_);
  if (!plane_.running("s1")) return;
  countSwaps();
  catalog::Sessions& sessions = *plane_.node("s1").sessions;
  expired_ = sessions.map().fenced;
  std::erase_if(expired_, [&](SessionId session) { return sessions.exists(session); });
  for (auto write = inDoubt_.begin(); write != inDoubt_.end();) {
    // As when another node wants the writer's lease.
    sessions.demand(write->second);
    if (sessions.exists(write->second)) {
      ++write;
    } else {
      history_.abandon(write->first);
      write = inDoubt_.erase(write);
    }
  }
}

void StripesScenario::countSwaps() {
  const Group* group = plane_.node("s1").sessions->groups().table().find(layout_.group);
  if (group == nullptr || std::exchange(groupVersion_, group->version) == group->version) return;
  ++counts_["places that changed hands"];
}

// One disk drains at a time. If the manager crashes, it may forget that one has stopped.
void StripesScenario::changeDrain() {
  for (const std::string& server : plane_.servers()) plane_.setDraining(server, false);
  plane_.setDraining(plane_.servers()[world_.random.below(plane_.servers().size())], true);
}

void StripesScenario::wipeServers() {
  for (size_t victim = 0; victim < layout_.parityUnits; ++victim)
    plane_.wipe(plane_.servers()[1 + world_.random.below(plane_.servers().size() - 1)]);
  ++counts_["wipes"];
  burst();
  advance(1us * world_.random.below(5000));
  for (const std::string& server : plane_.servers()) start(server);
  finishWork();
  advance(1s);
  plane_.runUntilHealed();
  requireSound();
}

void StripesScenario::burst() {
  operationsLeft_ = 6;
  moreWork_.wakeAll();
}

void StripesScenario::finishWork() {
  const Instant deadline = world_.now() + 5min;
  while (operationsLeft_ != 0 || busy_ != 0) {
    if (world_.now() > deadline) throw std::runtime_error("calls still wait after all has healed");
    advance(50ms);
  }
}

void StripesScenario::requireSound() {
  for (uint64_t stripe = 0; stripe < kStripes; ++stripe) {
    world_.run(read(plane_.node("c1"), {stripe * stripeCells_, stripeCells_}));
    advance(100ms);
    // Only a scrub reads parity, so stand in for it.
    std::string flaw = plane_.flawIn(layout_, stripe);
    for (size_t tries = 0;
         flaw.ends_with("checksum") || flaw.ends_with("damaged") || flaw.ends_with("changing");
         ++tries) {
      world_.trace("stripe ", stripe, ", ", flaw);
      if (tries == kMostMends) break;
      const Layout layout = plane_.locate(layout_, stripe);
      const ServerId server = layout.serverOf(stripe, std::stoul(flaw.substr(5)));
      const raid::Mend mend{layout, stripe};
      // The call may fail on a connection that a fault has left dead. The next try makes a new one.
      (void)world_.run(plane_.node("c1").endpoint.call(plane_.map().find(server)->address, mend));
      advance(100ms);
      flaw = plane_.flawIn(layout_, stripe);
    }
    if (!flaw.empty()) throw std::runtime_error(concat("stripe ", stripe, ", ", flaw));
  }
  advance({});
}

uint64_t StripesScenario::run() {
  Random& random = world_.random;
  faults_.mayDamage = random.below(4) == 0 && layout_.parityUnits != 0;
  faults_.heal();
  advance(10ms);
  for (int round = 0; round < kStripeFaultRounds; ++round) {
    if (layout_.grouped() && random.below(2) == 0) changeDrain();
    burst();
    advance(1us * random.below(5000));
    faults_.strike();
    if (layout_.grouped() && random.below(4) == 0) faults_.heal();
    advance(random.below(4) == 0 ? 1ms * random.below(10'000) : 1us * random.below(20'000));
  }
  faults_.heal();
  finishWork();
  // Damage on top of other faults can be more than the parity covers. A full write cures that.
  for (uint64_t stripe = 0; faults_.mayDamage && stripe < kStripes; ++stripe) {
    const Span span{stripe * stripeCells_, stripeCells_};
    world_.run(read(plane_.node("c1"), span));
    const Instant deadline = world_.now() + 5min;
    while (!world_.run(write(plane_.node("c1"), {span}, false))) {
      if (world_.now() > deadline) throw std::runtime_error("a full write keeps failing");
      advance(1s);
    }
  }
  faults_.mayDamage = false;
  if (layout_.grouped()) {
    for (const std::string& server : plane_.servers()) plane_.setDraining(server, false);
  }
  plane_.runUntilHealed();
  requireSound();
  plane_.runUntilHealed();
  if (layout_.grouped()) wipeServers();

  for (size_t victim = 0; victim < layout_.parityUnits; ++victim) {
    const std::string& server = plane_.servers()[random.below(plane_.servers().size())];
    for (int flips = 0; flips < 3; ++flips) faults_.damage(server);
  }
  burst();
  finishWork();
  plane_.runUntilHealed();
  requireSound();

  advance(100ms);
  plane_.discard(layout_);
  advance(layout_.grouped() ? 5s : 500ms);
  for (const std::string& server : plane_.servers()) {
    SimDisk& disk = world_.machine(server).disk;
    uint64_t left = plane_.node(server).store->usedBytes();
    for (const std::string& name : disk.listFiles().take()) {
      left += disk.openFile(name).take()->allocatedBytes();
    }
    if (left != 0) throw std::runtime_error(concat(server, " has leaked ", left, " bytes"));
  }
  return world_.fabric.fingerprint();
}

}  // namespace

uint64_t simulateStripes(uint64_t seed, Counts& counts) {
  return StripesScenario(seed, counts, false).run();
}

uint64_t simulateGroups(uint64_t seed, Counts& counts) {
  return StripesScenario(seed, counts, true).run();
}

}  // namespace abacus::sim
