#pragma once

#include <map>
#include <memory>

#include "fs/manager/catalog/stripe_ledger.h"
#include "fs/manager/upkeep/regrouper.h"
#include "fs/server/disk_monitor.h"
#include "fs/server/filler.h"
#include "fs/server/repairer.h"
#include "fs/server/scrubber.h"
#include "tests/sim/world.h"

namespace abacus::sim {

// One process of a volume that has stores, raid engines, sessions and the ledger, but no files.
struct DataNode {
  ~DataNode();

  explicit DataNode(Machine& machine) : endpoint(machine.environment()) {}

  Endpoint endpoint;
  // Only on the manager.
  std::unique_ptr<Index> catalog;
  std::optional<catalog::Sessions> sessions;
  std::optional<catalog::VersionTable> versions;
  std::optional<catalog::Namespace> names;
  std::optional<catalog::Authorizer> authorizer;
  std::optional<catalog::StripeLedger> ledger;
  std::optional<upkeep::Absences> absences;
  std::optional<upkeep::MoveTally> tally;
  std::optional<upkeep::Regrouper> regrouper;

  std::optional<ManagerSession> session;
  std::optional<raid::Engine> engine;
  // Only on a server.
  std::optional<WatchedDisk> disk;
  std::unique_ptr<store::Store> store;
  std::optional<DiskMonitor> diskMonitor;
  std::optional<raid::Repairer> repairer;
  std::optional<raid::Filler> filler;
  std::optional<Scrubber> scrubber;
  // Whatever a test runs in the process.
  TaskGroup tasks;
};

// Servers are named s1, s2..., and s1 is the manager. Any other name is a client.
class DataPlane {
 public:
  // Returns with the servers up, and their ids in the order of their names. With `rebuildAfter`,
  // the volume has groups.
  DataPlane(World& world, size_t servers, std::optional<Duration> rebuildAfter = std::nullopt);

  // Starts the process unless it is running.
  DataNode& node(const std::string& name);
  // The same, and waits until it has a session.
  DataNode& joined(const std::string& name);
  bool running(const std::string& name) const { return nodes_.contains(name); }
  void kill(const std::string& name) { nodes_.erase(name); }
  void cutPower(const std::string& name);
  // It comes back as a new server.
  void wipe(const std::string& name);

  // Over the first k + m servers.
  static Layout layout(uint64_t inode, uint8_t dataUnits, uint8_t parityUnits,
                       uint32_t unitBytes = kDefaultUnitBytes);
  // The same shape in groups, with a span from that stripe on.
  Layout inGroups(Layout layout, uint64_t spanStripe);
  // The stripe's layout as the manager has it now.
  Layout locate(const Layout& layout, uint64_t stripe);
  void setDraining(const std::string& name, bool draining);
  const VolumeMap& map() { return node("s1").sessions->map(); }
  // Waits until every server is up and has caught up, and every node knows it.
  void runUntilHealed();
  // Empty if every unit of the stripe is readable, of one version, and agrees with the parity.
  std::string flawIn(const Layout& file, uint64_t stripe);
  void discard(const Layout& layout);

  const std::vector<std::string>& servers() const { return servers_; }

  // For the stores that start from now on.
  uint64_t capacityBytes = 0;

 private:
  bool healed();

  World& world_;
  std::optional<Duration> rebuildAfter_;
  std::vector<std::string> servers_;
  std::map<std::string, uint64_t> diskIds_;
  std::map<std::string, std::unique_ptr<DataNode>> nodes_;
};

}  // namespace abacus::sim
