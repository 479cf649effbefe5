#include "tests/sim/data_plane.h"

#include <stdexcept>

#include "rpc/task/text.h"

namespace abacus::sim {

DataNode::~DataNode() {
  tasks.cancel();
  diskMonitor.reset();
  scrubber.reset();
  if (repairer) repairer->stop();
  if (store) store->stop();
  engine->stop();
  session->stop();
  if (ledger) ledger->stop();
  if (sessions) sessions->stop();
  endpoint.stop();
}

DataPlane::DataPlane(World& world, size_t servers) : world_(world) {
  for (size_t i = 1; i <= servers; ++i) {
    diskIds_[servers_.emplace_back(concat('s', i))] = world.random.next();
    joined(servers_.back());
  }
}

DataNode& DataPlane::node(const std::string& name) {
  if (running(name)) return *nodes_[name];
  Machine& machine = world_.machine(name);
  DataNode& node = *(nodes_[name] = std::make_unique<DataNode>(machine));
  const std::vector<std::string> managers{world_.machine("s1").address()};
  if (!diskIds_.contains(name)) {
    node.engine.emplace(node.session.emplace(node.endpoint, managers));
    node.session->start();
    return node;
  }
  const uint64_t diskId = diskIds_[name];
  const std::string address = node.endpoint.listen(machine.address()).take();
  if (name == "s1") {
    node.catalog = machine.disk.openIndex("catalog", 0).take();
    node.sessions.emplace(node.endpoint, *node.catalog, diskId);
    node.authorizer.emplace(node.endpoint, *node.catalog, *node.sessions);
    node.ledger.emplace(node.endpoint, *node.catalog, *node.sessions, *node.authorizer);
    node.sessions->start().take();
    node.ledger->start().take();
  }
  node.session.emplace(node.endpoint, managers, [&node, diskId, address] {
    return catalog::ServerReport{diskId, address, node.store->usedBytes(), node.store->space()};
  });
  node.engine.emplace(*node.session);
  node.store =
      store::Store::open(*node.session, node.disk.emplace(machine.disk), capacityBytes, 0).take();
  node.diskMonitor.emplace(*node.disk, *node.session, *node.store, /*indispensable=*/name == "s1");
  node.repairer.emplace(*node.engine, *node.store).start();
  node.scrubber.emplace(*node.session, *node.store, *node.repairer, kDefaultScrubPeriod, name);
  node.session->start();
  return node;
}

DataNode& DataPlane::joined(const std::string& name) {
  DataNode& started = node(name);
  world_.run(started.session->untilValid());
  return started;
}

void DataPlane::cutPower(const std::string& name) {
  world_.machine(name).network.unplug();
  kill(name);
  world_.machine(name).disk.crash();
}

void DataPlane::wipe(const std::string& name) {
  kill(name);
  world_.machine(name).disk.wipe();
  diskIds_[name] = world_.random.next();
}

Layout DataPlane::layout(uint64_t inode, uint8_t dataUnits, uint8_t parityUnits,
                         uint32_t unitBytes) {
  Layout layout{{InodeId{inode}, 1}, dataUnits, parityUnits, unitBytes, {}};
  for (uint32_t id = 1; id <= uint32_t{dataUnits} + parityUnits; ++id) {
    layout.servers.push_back(ServerId{id});
  }
  return layout;
}

bool DataPlane::healed() {
  for (const ServerInfo& server : map().servers) {
    if (server.lost) continue;
    if (server.staleStripes != 0) return false;
    for (const auto& [name, process] : nodes_) {
      if (!process->session->valid() || !process->engine->peers().reachable(server.id))
        return false;
    }
  }
  return true;
}

void DataPlane::runUntilHealed() {
  for (const std::string& name : servers_) node(name);
  const Instant deadline = world_.now() + 5min;
  while (!healed()) {
    if (world_.now() > deadline) throw std::runtime_error("the servers do not converge");
    world_.runFor(100ms);
  }
}

std::string DataPlane::flawIn(const Layout& layout, uint64_t stripe) {
  const Range whole{0, layout.unitBytes};
  std::vector<store::Sparse> units;
  store::Timestamp version;
  for (size_t unit = 0; unit < layout.servers.size(); ++unit) {
    const store::Read read{
        layout.serverOf(stripe, unit), store::stripeOf(layout.content, stripe), {whole}, {}};
    const std::string address = map().find(read.server)->address;
    auto data = world_.run(node("s1").endpoint.call(address, read));
    // The connection may date from before a power cut.
    if (data.code() == ENOTCONN) data = world_.run(node("s1").endpoint.call(address, read));
    if (!data) return concat("unit ", unit, ": ", data.error().describe());
    if (unit != 0 && data->version != version) return concat("unit ", unit, " has another version");
    version = data->version;
    units.push_back(data->extents);
  }
  const std::vector<store::Sparse> parity =
      raid::parityOf({units.begin(), units.begin() + layout.dataUnits}, layout.parityUnits);
  for (size_t i = 0; i < parity.size(); ++i) {
    if (store::fill(parity[i], whole).toString() !=
        store::fill(units[layout.dataUnits + i], whole).toString()) {
      return concat("parity unit ", i, " is wrong");
    }
  }
  return "";
}

void DataPlane::discard(const Layout& layout) {
  Batch batch;
  node("s1").ledger->discard(layout, batch);
  node("s1").catalog->write(batch);
}

}  // namespace abacus::sim
