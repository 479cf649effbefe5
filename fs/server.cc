#include "fs/server.h"

#include "fs/node.h"
#include "fs/survey.h"
#include "objects/catalog/catalog.h"
#include "objects/raid/repairer.h"
#include "objects/store/store.h"
#include "objects/upkeep/upkeep.h"
#include "rpc/text.h"
#include "runtime/host.h"

namespace abacus {

struct Server::Parts final : ManagerLink::Observer {
  explicit Parts(Environment environment) : endpoint(environment) {}

  ~Parts() override {
    if (upkeep) upkeep->stop();
    if (catalog) catalog->stop();
    if (repairer) repairer->stop();
    if (host) host->stop();
    if (node) node->stop();
    endpoint.stop();
    if (store) store->stop();
  }

  Status assemble(Disk& disk, const ServerConfig& config);

  void onSessionLost() override { host->evictAll(); }

  Answer<catalog::Evict> handle(Caller caller, catalog::Evict request) {
    if (!node->link.isManager(caller)) co_return Error{EACCES};
    co_await host->evict(request.guest);
    co_return Done{};
  }

  Endpoint endpoint;
  std::string address;
  std::unique_ptr<catalog::Catalog> catalog;
  std::unique_ptr<Node> node;
  std::unique_ptr<store::Store> store;
  std::unique_ptr<raid::Repairer> repairer;
  std::unique_ptr<Host> host;
  std::unique_ptr<upkeep::Upkeep> upkeep;
  std::unique_ptr<survey::Service> survey;
};

Status Server::Parts::assemble(Disk& disk, const ServerConfig& config) {
  address = TRY(endpoint.listen(config.listen));
  const uint64_t share = config.memoryBytes / 4;
  std::vector<std::string> managers = config.managers;
  if (managers.empty()) {
    auto index = TRY(disk.openIndex("catalog", share));
    catalog = std::make_unique<catalog::Catalog>(endpoint, std::move(index), config.diskId);
    TRY(catalog->start(config.rootUid, config.rootGid));
    managers = {address};
  }

  node = std::make_unique<Node>(endpoint, std::move(managers), share, [this, id = config.diskId] {
    return catalog::ServerReport{id, address, store->usedBytes(), store->space()};
  });
  store = TRY(store::Store::open(node->link, disk, config.capacityBytes, share));
  repairer = std::make_unique<raid::Repairer>(node->engine, *store);
  host = std::make_unique<Host>(node->runtime, Arbiter::Limits{config.stacks, share});
  endpoint.serve<catalog::Evict>(Role::kServer, *this);
  node->link.observe(*this);
  node->link.start();
  repairer->start();
  if (catalog) {
    const upkeep::Parts parts{node->metadata, node->engine, catalog->index(), catalog->sessions(),
                              catalog->ledger()};
    upkeep = std::make_unique<upkeep::Upkeep>(parts, config.rebuildAfter);
    upkeep->start();
    survey = std::make_unique<survey::Service>(endpoint, catalog->sessions());
  }
  return Done{};
}

Result<std::unique_ptr<Server>> Server::start(Environment environment, Disk& disk,
                                              const ServerConfig& config) {
  auto parts = std::make_unique<Parts>(environment);
  TRY(parts->assemble(disk, config));
  return std::unique_ptr<Server>(new Server(std::move(parts)));
}

Server::Server(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}
Server::~Server() = default;

const std::string& Server::address() const { return parts_->address; }

std::vector<Metric> Server::metrics() const {
  std::vector<Metric> all = metricsOf(*parts_->node);
  const auto add = [&](const char* name, const char* help, double value) {
    all.push_back({concat("abacus_host_", name), help, value});
  };
  const Arbiter::Figures& hosted = parts_->host->arbiter().figures();
  add("stacks", "Stacks that this server hosts.", hosted.stacks);
  add("memory_bytes", "Memory that their objects hold, caches aside.", hosted.memoryBytes);
  add("evictions_total", "Stacks sent home for want of room.", hosted.evictions);
  add("refusals_total", "Stacks turned away for want of room.", hosted.refusals);
  add("choices_total", "Times that it had to choose among stacks.", hosted.choices);
  add("stacks_compared_total", "Stacks that it looked at to do so.", hosted.stacksCompared);
  return all;
}

Task<Status> Server::untilJoined() { return parts_->node->untilJoined(kNever); }

// Guests' changes are durable before they are answered, so there is nothing to write back. But a
// session that leaves is not fenced, so one with work in flight is left to expire instead.
Task<> Server::stop() {
  Node& node = *parts_->node;
  if (parts_->upkeep) parts_->upkeep->stop();
  parts_->repairer->stop();
  parts_->host->refuseGuests();
  if (co_await within(node.link.clock(), 2s, parts_->host->untilEmpty()))
    co_await node.link.leave();
}

}  // namespace abacus
