#include <stdexcept>

#include "fs/manager/records.h"
#include "rpc/task/text.h"
#include "tests/sim/bank.h"
#include "tests/sim/cluster.h"
#include "tests/sim/forest.h"
#include "tests/sim/scenarios.h"

namespace abacus::sim {
namespace {

constexpr int kVersionRounds = 4;
constexpr uint64_t kCalmSteps = 14;

std::vector<Template> versionTemplates(uint64_t seed) {
  if (seed % 3 == 0) return {{1, 1, false, seed % 4 == 0}, {2, 1}};
  if (seed % 3 == 1) return {{2, 1}, {1, 1}, {2, 1, true}};
  return {{2, 1, false, true}, {2, 1}};
}

// Each round has some steps in calm, of which the model knows all, and then one among faults.
class VersionsScenario {
 public:
  VersionsScenario(uint64_t seed, Counts& counts)
      : counts_(counts),
        world_(seed),
        cluster_(world_, 4, {seed % 2 == 0 ? 0U : 3U, {.groupsPerDisk = 2}}),
        faults_(world_,
                {cluster_.servers(), clients_, [this](const std::string& name) { start(name); },
                 [this](const std::string& name) { kill(name); }},
                counts),
        forest_(world_, counts, versionTemplates(seed)),
        bank_(world_, counts) {}
  ~VersionsScenario() {
    for (const std::string& name : clients_) kill(name);
  }

  uint64_t run();

 private:
  // What a client's unsynced work depends on.
  using Standing = std::pair<SessionId, uint64_t>;

  void start(const std::string& name);
  void kill(const std::string& name);
  const std::string& anyClient() { return clients_[world_.random.below(clients_.size())]; }
  Standing standingOf(const std::string& name);
  void must(Task<Status> task, std::string_view stage);
  void spawn(const std::string& name, Task<> task);
  Task<> counted(std::string name, Task<> task);
  void strike();
  void stormyStep();
  void audit(bool lost, std::string_view stage);
  void requireSound(std::string_view stage);
  void requireEmpty();
  std::string manager();

  Counts& counts_;
  const std::vector<std::string> clients_{"c1", "c2", "c3"};
  // The tasks that each client is running.
  std::map<std::string, size_t> busy_;
  World world_;
  Cluster cluster_;
  Faults faults_;
  Forest forest_;
  Bank bank_;
};

void VersionsScenario::start(const std::string& name) {
  if (name[0] == 's') return cluster_.startServer(name);
  cluster_.startClient(name);
}

void VersionsScenario::kill(const std::string& name) {
  cluster_.kill(name);
  busy_.erase(name);
}

VersionsScenario::Standing VersionsScenario::standingOf(const std::string& name) {
  Client& client = cluster_.client(name);
  return {client.node().session.id(), client.metadata().losses().count()};
}

void VersionsScenario::must(Task<Status> task, std::string_view stage) {
  const Status outcome = world_.run(std::move(task));
  if (!outcome) throw std::runtime_error(concat(stage, ": ", outcome.error().describe()));
}

Task<> VersionsScenario::counted(std::string name, Task<> task) {
  ++busy_[name];
  co_await task;
  if (--busy_[name] == 0) busy_.erase(name);
}

void VersionsScenario::spawn(const std::string& name, Task<> task) {
  cluster_.startClient(name).tasks.spawn(counted(name, std::move(task)));
}

std::string VersionsScenario::manager() {
  for (const std::string& server : cluster_.servers()) {
    if (cluster_.running(server) && cluster_.server(server).manages()) return server;
  }
  return "s1";
}

void VersionsScenario::strike() {
  if (world_.random.below(3) != 0) return faults_.strike();
  const std::string victim = manager();
  world_.trace("the manager, ", victim, ", loses its power");
  ++counts_["blows to the manager"];
  world_.machine(victim).network.unplug();
  cluster_.kill(victim);
  world_.machine(victim).disk.crash();
}

void VersionsScenario::stormyStep() {
  Random& random = world_.random;
  const bool synced = random.below(2) == 0;
  std::map<std::string, Standing> before;
  for (const std::string& name : clients_) {
    if (synced) must(cluster_.client(name).syncAll(), "before the faults");
    before[name] = standingOf(name);
  }
  const std::string managedBy = manager();
  const std::string& stepper = anyClient();
  std::optional<Status> outcome;
  for (const std::string& name : clients_) spawn(name, bank_.work(cluster_.client(name)));
  spawn(stepper, detail::storeResult(forest_.step(cluster_.client(stepper), true), outcome));
  for (uint64_t left = 1 + random.below(3); left > 0; --left) {
    world_.runFor(1us * random.below(random.below(4) != 0 ? 4000 : 30'000));
    random.below(6) == 0 ? kill(stepper) : strike();
  }
  world_.runFor(1ms * random.below(random.below(2) == 0 ? 100 : 15'000));
  faults_.heal();
  cluster_.runUntil([this] { return busy_.empty(); }, "the calls to end");
  // It takes seconds to notice dead connections, and to settle the last writes of dead clients.
  world_.runFor(catalog::kLeaseTime + 4s);

  bool lost = false;
  for (const std::string& name : clients_) {
    const bool kept =
        world_.run(cluster_.client(name).syncAll()).ok() && standingOf(name) == before[name];
    lost = lost || (!kept && (!synced || (name == stepper && forest_.leavesUnsyncedWork())));
  }
  if (outcome && outcome->code() == EBADMSG && !lost)
    throw std::runtime_error("under faults: " + outcome->error().describe());
  if (manager() != managedBy) ++counts_["changes of manager"];
  audit(lost, "after faults");
}

// The auditor is a new client each time, so it has nothing cached.
void VersionsScenario::audit(bool lost, std::string_view stage) {
  Client& auditor = cluster_.client("auditor");
  must(forest_.audit(auditor, lost), stage);
  must(bank_.audit(auditor), stage);
  must(auditor.finish(), stage);
  cluster_.kill("auditor");
}

void VersionsScenario::requireSound(std::string_view stage) {
  cluster_.runUntilHealed("c1");
  for (const upkeep::Finding& finding : cluster_.check("c1", false).findings)
    throw std::runtime_error(
        concat(stage, ": ", finding.path, " (inode ", finding.inode, "): ", finding.detail));
}

// Contents that a dead writer left are swept only once its session has ended.
void VersionsScenario::requireEmpty() {
  const auto leftovers = [this] {
    std::string kinds;
    for (const char kind :
         {catalog::kEntryKey, catalog::kUsageKey, catalog::kSnapshotKey, catalog::kForkKey,
          catalog::kAliasKey, catalog::kTreeKey, catalog::kShareKey, catalog::kOldValueKey,
          catalog::kLogKey, catalog::kUndoKey}) {
      if (world_.machine(manager()).disk.countKeys("catalog", std::string(1, kind)) != 0)
        kinds += kind;
    }
    return world_.machine(manager()).disk.countKeys("catalog",
                                                    std::string(1, catalog::kInodeKey)) == 1
               ? kinds
               : kinds + 'i';
  };
  for (const std::string& name : clients_) kill(name);
  const Instant deadline = world_.now() + 5min;
  const auto isEmpty = [&] { return cluster_.usedBytes("auditor") == 0 && leftovers().empty(); };
  cluster_.runUntil([&] { return isEmpty() || world_.now() > deadline; }, "five minutes");
  if (!isEmpty()) {
    throw std::runtime_error(concat("at the end, ", cluster_.usedBytes("auditor"),
                                    " bytes are left, and keys of kinds '", leftovers(), "'"));
  }
}

uint64_t VersionsScenario::run() {
  Random& random = world_.random;
  must(forest_.plant(cluster_.client("c1")), "at the start");
  must(bank_.open(cluster_.client("c1")), "at the start");
  if (cluster_.options.candidates != 0) cluster_.runUntilHealed("c1");
  for (int round = 0; round < kVersionRounds; ++round) {
    const Pin pin{"/", random.below(2) == 0 ? "all" : "raid",
                  random.below(2) == 0 ? Place::kServer : Place::kAuto};
    (void)world_.run(cluster_.client(anyClient()).pin(pin));
    for (uint64_t left = kCalmSteps; left > 0; --left) {
      must(forest_.step(cluster_.client(anyClient()), false), "in a step");
      if (random.below(6) == 0) must(forest_.sample(cluster_.client(anyClient())), "after a step");
      if (random.below(12) == 0) world_.runFor(1ms * random.below(1500));
    }
    stormyStep();
  }
  requireSound("after the faults");
  if (random.below(4) == 0) {
    cluster_.wipe(cluster_.options.candidates != 0 ? manager() : "s2");
    ++counts_["wipes"];
    faults_.heal();
    requireSound("after wiping a server");
    audit(false, "after wiping a server");
  }
  for (const char* name : {"forest", "bank"})
    must(removeTree(cluster_.client("c1"), kRootInode, name), "at the end");
  must(cluster_.client("c1").finish(), "at the end");
  requireEmpty();
  return world_.fabric.fingerprint();
}

}  // namespace

uint64_t simulateVersions(uint64_t seed, Counts& counts) {
  return VersionsScenario(seed, counts).run();
}

}  // namespace abacus::sim
