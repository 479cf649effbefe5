#include <algorithm>
#include <stdexcept>

#include "rpc/task/text.h"
#include "tests/sim/file_workload.h"
#include "tests/sim/scenarios.h"

namespace abacus::sim {
namespace {

constexpr int kVolumeFaultRounds = 14;

// The first is the one that files start with. All survive the loss of as many servers.
std::vector<Template> templatesFor(uint64_t seed) {
  if (seed % 3 == 0) return {{1, 1, false, seed % 2 == 0}, {2, 1}};
  if (seed % 3 == 1) return {{2, 1}, {1, 1}, {3, 1}, {2, 1, false, true}};
  return {{4, 2}, {1, 2}, {3, 2}};
}

// A journal that keeps little makes standbys fall behind it, and copy the catalog again.
Cluster::Options chooseOptions(Random& random, bool onEtcd) {
  Cluster::Options options{.candidates = onEtcd ? 3U : 0U};
  options.config.rebuildAfter = random.below(2) == 0 ? 5s : 10min;
  options.config.format = random.below(3) == 0 ? 1 : kNewestFormat;
  options.config.groupsPerDisk = 2;
  if (onEtcd && random.below(2) == 0) options.config.journal = {4 * kKiB, 4 * kKiB};
  return options;
}

class VolumeScenario {
 public:
  VolumeScenario(uint64_t seed, Counts& counts, bool onEtcd)
      : counts_(counts),
        first_(templatesFor(seed)[0]),
        world_(seed),
        // The spare server gives rebuilds somewhere to go.
        cluster_(world_, first_.dataUnits + first_.parityUnits + 1,
                 chooseOptions(world_.random, onEtcd)),
        faults_(
            world_,
            {cluster_.servers(), onEtcd ? std::vector<std::string>{"c1", "c2", "etcd"} : clients_,
             [this](const std::string& name) { start(name); },
             [this](const std::string& name) { kill(name); }},
            counts),
        workload_(world_, cluster_, counts, templatesFor(seed), faults_.fillsDisks()) {
    for (const std::string& process : clients_) world_.allowSuspending(process);
  }
  ~VolumeScenario() {
    for (const std::string& process : clients_) cluster_.kill(process);
  }

  uint64_t run();

 private:
  void start(const std::string& name);
  void kill(const std::string& name);
  void strikeManager();
  void suspendClient();
  void upgrade();
  Task<> askForUpgrade(Client& client);
  void rollBack(const std::vector<std::string>& victims);
  void countElections();
  bool onEtcd() const { return cluster_.options.candidates != 0; }
  void throwIfWrong(std::string_view stage) const;
  void requireSound(std::string_view stage, bool repair);
  void requireEmpty();
  std::vector<std::string> chooseVictims();

  Counts& counts_;
  const std::vector<std::string> clients_{"c1", "c2"};
  std::string manager_ = "s1";
  Template first_;
  World world_;
  Cluster cluster_;
  Faults faults_;
  FileWorkload workload_;
};

void VolumeScenario::kill(const std::string& name) {
  if (name == "etcd") cluster_.etcd.hasQuorum = false;
  cluster_.kill(name);
}

void VolumeScenario::countElections() {
  for (const std::string& server : cluster_.servers()) {
    if (!cluster_.running(server) || !cluster_.server(server).manages() || server == manager_)
      continue;
    if (cluster_.running(manager_) && cluster_.server(manager_).manages())
      throw std::runtime_error("there are two managers");
    manager_ = server;
    ++counts_["changes of manager"];
  }
}

void VolumeScenario::strikeManager() {
  const uint64_t choice = world_.random.below(5);
  world_.trace("the manager, ", manager_, ", meets fate ", choice);
  ++counts_["blows to the manager"];
  if (choice == 0) return world_.fabric.isolate(manager_);
  if (choice == 1) return world_.fabric.partition(manager_, "etcd");
  if (choice == 4) {
    for (const std::string& server : cluster_.servers()) world_.fabric.partition(manager_, server);
    for (const std::string& process : clients_) world_.fabric.partition(manager_, process);
    return;
  }
  if (choice == 2) world_.machine(manager_).network.unplug();
  cluster_.kill(manager_);
  if (choice == 2) world_.machine(manager_).disk.crash();
}

// The other client goes on working, and so takes over what the sleeper holds.
void VolumeScenario::suspendClient() {
  const std::string& sleeper = clients_[world_.random.below(clients_.size())];
  const Duration duration = 1ms * world_.random.below(20'000);
  world_.trace(sleeper, " is suspended for ", duration / 1ms, " ms");
  ++counts_["suspended clients"];
  workload_.allow(8);
  world_.suspend(sleeper, duration);
  workload_.allow(8);
}

// The faults that follow strike before, during and after the upgrade itself.
void VolumeScenario::upgrade() {
  start(clients_.front());
  Cluster::ClientProcess& process = cluster_.startClient(clients_.front());
  process.tasks.spawn(askForUpgrade(process.client));
}

Task<> VolumeScenario::askForUpgrade(Client& client) {
  const Result<uint32_t> before = co_await client.node().session.call(upkeep::Upgrade{});
  if (before && *before < kNewestFormat) ++counts_["upgrades"];
}

// A disk that is let back in must be current, so the files read right whether it is refused or not.
void VolumeScenario::rollBack(const std::vector<std::string>& victims) {
  for (const std::string& server : victims) cluster_.rollBack(server);
  for (const std::string& server : victims) cluster_.startServer(server);
  for (const std::string& server : victims) {
    if (!cluster_.running(server)) continue;
    const std::optional<Error> refusal = cluster_.refusalOf(server);
    if (refusal && refusal->code != catalog::kDiskRefused)
      throw std::runtime_error("a rolled-back server failed: " + refusal->describe());
    ++counts_[refusal ? "rolled-back disks refused" : "rolled-back disks that had missed nothing"];
  }
  world_.run(workload_.verify(cluster_.client("auditor")));
  throwIfWrong("after rolling disks back");
  world_.run(cluster_.client("auditor").finish()).take();
  cluster_.kill("auditor");
}

void VolumeScenario::start(const std::string& name) {
  if (name == "etcd") {
    cluster_.etcd.hasQuorum = true;
    return;
  }
  if (cluster_.running(name)) return;
  if (name[0] == 's') return cluster_.startServer(name);
  Cluster::ClientProcess& process = cluster_.startClient(name);
  process.tasks.spawn(workload_.work(name, process.client));
  process.tasks.spawn(workload_.work(name, process.client));
}

void VolumeScenario::throwIfWrong(std::string_view stage) const {
  if (workload_.problem()) throw std::runtime_error(concat(stage, ": ", *workload_.problem()));
}

// The auditor is a new client each time, so it has nothing cached.
void VolumeScenario::requireSound(std::string_view stage, bool repair) {
  world_.run(workload_.verify(cluster_.client("auditor")));
  throwIfWrong(stage);
  cluster_.runUntilHealed("auditor");
  if (repair)
    counts_["files repaired by a check"] += cluster_.check("auditor", true).findings.size();
  for (const upkeep::Finding& finding : cluster_.check("auditor", false).findings) {
    throw std::runtime_error(concat(stage, ": ", finding.path, " is in condition ",
                                    finding.condition, ": ", finding.detail));
  }
  world_.run(cluster_.client("auditor").finish()).take();
  cluster_.kill("auditor");
}

// A move can bring back a content that is just being deleted. If the manager then changes before
// its sweep, that copy stays until the session that made the content has ended.
void VolumeScenario::requireEmpty() {
  const auto isEmpty = [this] { return cluster_.usedBytes("auditor") == 0; };
  const Instant deadline = world_.now() + 5min;
  cluster_.runUntil([&] { return isEmpty() || world_.now() > deadline; }, "five minutes");
  if (isEmpty()) return;
  ++counts_["runs whose space came back only after a restart"];
  for (const std::string& server : cluster_.servers()) cluster_.kill(server);
  for (const std::string& server : cluster_.servers()) cluster_.startServer(server);
  cluster_.kill("auditor");
  cluster_.runUntilHealed("auditor");
  cluster_.runUntil(isEmpty, "space to come back");
}

// Up to m servers. Without etcd, the manager has the only copy of the metadata.
std::vector<std::string> VolumeScenario::chooseVictims() {
  std::vector<std::string> victims;
  const std::vector<std::string>& servers = cluster_.servers();
  for (size_t i = 0; i < first_.parityUnits; ++i) {
    victims.push_back(servers[1 + world_.random.below(servers.size() - 1)]);
  }
  if (onEtcd()) victims.front() = manager_;
  return victims;
}

uint64_t VolumeScenario::run() {
  Random& random = world_.random;
  world_.run(workload_.createFiles(cluster_.client("auditor")));
  world_.run(cluster_.client("auditor").finish()).take();
  cluster_.kill("auditor");

  if (onEtcd()) cluster_.runUntilHealed("auditor");
  cluster_.kill("auditor");
  cluster_.etcd.flakiness = onEtcd() && random.below(2) == 0 ? 0.05 : 0;
  faults_.heal();
  const auto copyRound = static_cast<int>(random.below(kVolumeFaultRounds));
  // A volume of format 1 is upgraded in about half of the runs.
  const auto upgradeRound = static_cast<int>(random.below(2 * kVolumeFaultRounds));
  for (int round = 0; round < kVolumeFaultRounds; ++round) {
    workload_.allow(8);
    world_.runFor(1us * random.below(random.below(2) == 0 ? 3000 : 40'000));
    if (round == copyRound) {
      for (const std::string& server : cluster_.servers()) cluster_.copyDisk(server);
    }
    if (round == upgradeRound) upgrade();
    if (random.below(20) == 0) suspendClient();
    const bool atManager = onEtcd() && random.below(4) == 0;
    atManager ? strikeManager() : faults_.strike();
    world_.runFor(atManager || random.below(4) == 0 ? 1ms * random.below(10'000)
                                                    : 1ms * random.below(100));
    countElections();
    if (atManager && random.below(2) == 0) faults_.heal();
    throwIfWrong("under faults");
  }
  faults_.heal();
  cluster_.etcd.flakiness = 0;
  workload_.allow(8);
  cluster_.runUntil([this] { return workload_.idle(); }, "the calls to end");
  // It takes seconds to notice dead connections, and to settle the last writes of dead clients.
  world_.runFor(catalog::kLeaseTime);
  throwIfWrong("after healing");
  const upkeep::ChangeServer undrain{world_.machine(cluster_.servers().back()).address(),
                                     upkeep::ServerAction::kUndrain};
  world_.run(cluster_.client("auditor").node().session.call(undrain)).take();
  requireSound("after healing", false);

  countElections();
  for (const std::string& process : clients_) cluster_.kill(process);
  if (random.below(2) == 0) {
    for (const std::string& server : chooseVictims()) {
      for (int flips = 0; flips < 4; ++flips) faults_.damage(server);
    }
    requireSound("after flipping bits", true);
  } else {
    // Wiping is the cure for a disk that is refused.
    const std::vector<std::string> victims = chooseVictims();
    if (random.below(4) != 0) rollBack(victims);
    for (const std::string& server : victims) cluster_.wipe(server);
    ++counts_["wipes"];
    for (const std::string& server : cluster_.servers()) cluster_.startServer(server);
    requireSound("after wiping servers", false);
  }

  world_.run(workload_.removeFiles(cluster_.client("auditor")));
  world_.run(cluster_.client("auditor").finish()).take();
  cluster_.kill("auditor");
  throwIfWrong("at the end");
  requireEmpty();
  return world_.fabric.fingerprint();
}

}  // namespace

uint64_t simulateVolume(uint64_t seed, Counts& counts) {
  return VolumeScenario(seed, counts, false).run();
}

uint64_t simulateFailover(uint64_t seed, Counts& counts) {
  return VolumeScenario(seed, counts, true).run();
}

}  // namespace abacus::sim
