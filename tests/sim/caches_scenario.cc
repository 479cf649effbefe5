#include <stdexcept>

#include "tests/sim/cache_workload.h"
#include "tests/sim/liar.h"
#include "tests/sim/scenarios.h"

namespace abacus::sim {
namespace {

constexpr int kCacheFaultRounds = 10;

class CachesScenario {
 public:
  CachesScenario(uint64_t seed, Counts& counts)
      : counts_(counts),
        shape_{static_cast<uint8_t>(1 + seed % 2), 1},
        world_(seed),
        cluster_(world_, 3),
        faults_(world_,
                {cluster_.servers(), clients_, [this](const std::string& name) { start(name); },
                 [this](const std::string& name) { kill(name); }},
                counts),
        workload_(world_, cluster_, counts, shape_, faults_.fillsDisks()) {}
  ~CachesScenario() {
    liar_.reset();
    for (const std::string& name : clients_) cluster_.kill(name);
  }

  uint64_t run();

 private:
  // A client's cache is on its machine's disk, and its log on another.
  SimDisk& logOf(const std::string& name) { return world_.machine("log-of-" + name).disk; }
  void start(const std::string& name);
  Task<> runClient(std::string name, Cluster::ClientProcess& process);
  void kill(const std::string& name);
  void spoilCache();
  void throwIfWrong(std::string_view stage) const;

  Counts& counts_;
  const std::vector<std::string> clients_{"c1", "c2", "c3"};
  const Template shape_;
  World world_;
  Cluster cluster_;
  Faults faults_;
  CacheWorkload workload_;
  std::optional<Liar> liar_;
  std::optional<std::string> problem_;
};

void CachesScenario::start(const std::string& name) {
  if (cluster_.running(name)) return;
  if (name[0] == 's') return cluster_.startServer(name);
  Cluster::ClientProcess& process = cluster_.startClient(name);
  process.tasks.spawn(runClient(name, process));
}

Task<> CachesScenario::runClient(std::string name, Cluster::ClientProcess& process) {
  Client& client = process.client;
  Machine& machine = world_.machine(name);
  nearby::Copies& copies = client.node().copies;
  // The smaller one has three segments, and so evicts all the time.
  const uint64_t size = name == clients_[0] ? kMiB : 16 * kMiB;
  Status started = co_await copies.openDiskCache(machine.disk, name, size);
  if (started) started = copies.share(machine.address());
  co_await client.node().session.untilValid();
  if (started) started = co_await client.openLog(logOf(name), name);
  if (!started) problem_ = concat(name, " did not start: ", started.error().describe());
  process.tasks.spawn(workload_.work(name, client));
  process.tasks.spawn(workload_.work(name, client));
}

void CachesScenario::kill(const std::string& name) {
  if (name[0] == 'c' && cluster_.running(name)) {
    const ReadSources read = cluster_.startClient(name).client.node().copies.report().read;
    counts_["KiB read from disk caches"] += read.disk / kKiB;
    counts_["KiB read from other clients"] += read.clients / kKiB;
    counts_["KiB read from the servers"] += read.servers / kKiB;
  }
  cluster_.kill(name);
  if (name[0] == 'c' && world_.random.below(2) == 0) logOf(name).crash();
}

void CachesScenario::spoilCache() {
  Random& random = world_.random;
  const std::string& name = clients_[random.below(clients_.size())];
  SimDisk& disk = world_.machine(name).disk;
  SimDisk& copy = world_.machine("copy-of-" + name).disk;
  const uint64_t choice = random.below(8);
  world_.trace("the cache of ", name, " meets fate ", choice);
  if (choice <= 2) {
    for (int flips = 0; flips < 24; ++flips)
      counts_["bits flipped in caches"] += disk.flipFileBit() ? 1 : 0;
  } else if (choice == 3) {
    disk.setFrozen(true);
    ++counts_["frozen caches"];
  } else if (choice == 4) {
    disk.capacityBytes = disk.usedBytes() + random.below(128 * kKiB);
    ++counts_["full caches"];
  } else if (choice == 5) {
    copy.copyFrom(disk);
  } else {
    kill(name);
    if (choice == 6) disk.copyFrom(copy);
    ++counts_[choice == 6 ? "caches put back to an old copy" : "remounts"];
    start(name);
  }
}

void CachesScenario::throwIfWrong(std::string_view stage) const {
  for (const std::optional<std::string>& each : {problem_, workload_.problem()}) {
    if (each) throw std::runtime_error(concat(stage, ": ", *each));
  }
}

uint64_t CachesScenario::run() {
  Random& random = world_.random;
  world_.run(workload_.createFiles(cluster_.client("auditor")));
  world_.run(cluster_.client("auditor").finish()).take();
  cluster_.kill("auditor");
  for (const std::string& server : cluster_.servers()) world_.machine(server).network.latency = 2ms;
  liar_.emplace(world_.machine("liar"), cluster_.client("liar"));
  faults_.heal();

  for (int round = 0; round < kCacheFaultRounds; ++round) {
    liar_->lie = static_cast<Liar::Lie>(random.below(Liar::kLies));
    workload_.allow(24);
    world_.runFor(1ms * random.below(random.below(2) == 0 ? 30 : 1500));
    random.below(2) == 0 ? spoilCache() : faults_.strike();
    world_.runFor(1ms * random.below(random.below(4) == 0 ? 10'000 : 200));
    if (random.below(3) == 0) faults_.heal();
    throwIfWrong("under faults");
  }
  faults_.heal();
  workload_.allow(24);
  cluster_.runUntil([this] { return workload_.idle(); }, "the calls to end");
  world_.runFor(catalog::kLeaseTime);
  throwIfWrong("after healing");
  for (const std::string& name : clients_) world_.run(workload_.verify(cluster_.client(name)));
  for (const std::string& name : clients_) kill(name);
  world_.run(workload_.verify(cluster_.client("auditor")));
  throwIfWrong("at the end");
  counts_["lies"] += liar_->gets;
  return world_.fabric.fingerprint();
}

}  // namespace

uint64_t simulateCaches(uint64_t seed, Counts& counts) {
  return CachesScenario(seed, counts).run();
}

}  // namespace abacus::sim
