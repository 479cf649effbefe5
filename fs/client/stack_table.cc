#include "fs/client/stack_table.h"

#include <algorithm>

#include "objects/cache/cache.h"
#include "objects/directory/directory.h"

#include "objects/nearby/nearby.h"
#include "objects/zstd/layer.h"
#include "rpc/task/text.h"
#include "volume/servers.h"
#include "volume/spans.h"

namespace abacus {
namespace {

constexpr Duration kLinger = 15s;
constexpr size_t kMostIdleStacks = 2048;
constexpr size_t kMostExplained = 5;
// About what a lookup's request and reply take.
constexpr uint64_t kShortcutBytes = 200;

}  // namespace

StackTable::Use::Use(StackTable& table, Slot& slot) : table_(&table), slot_(&slot) {
  if (slot.inRing()) --table.idleCount_;
  slot.leaveRing();
  ++slot.uses;
}

StackTable::Use::~Use() {
  if (slot_ == nullptr || --slot_->uses != 0) return;
  if (slot_->key.second != 0) slot_->placed->stack().retire();
  slot_->idleSince = table_->node_.session.clock().now();
  table_->idle_.append(*slot_);
  ++table_->idleCount_;
  table_->somethingIdle_.wakeAll();
}

Stack* StackTable::Use::operator->() const { return &slot_->placed->stack(); }

StackTable::StackTable(Node& node, Names& names)
    : node_(node),
      names_(names),
      placer_(node.runtime),
      pins_(node.runtime, names, node.session.identity().restricted()) {
  tasks_.spawnUncharged(closeIdle());
}

void StackTable::stop() {
  tasks_.cancel();
  placer_.stop();
}

std::optional<StackTable::Use> StackTable::existing(InodeId inode) {
  const auto found = slots_.find({inode, 0});
  if (found == slots_.end()) return std::nullopt;
  return Use(*this, found->second);
}

void StackTable::meterShortcut(InodeId directory) {
  const auto found = slots_.find({directory, 0});
  if (found != slots_.end()) found->second.placed->stack().meterShortcut(kShortcutBytes);
}

StackTable::Use StackTable::directory(InodeId inode) {
  if (auto use = existing(inode)) return std::move(*use);
  StackPlan plan{{{std::string(directory::kKind), ""}}};
  plan.hosts = [this] { return directoryHosts(); };
  return open({inode, 0}, std::move(plan), 0).take();
}

StackTable::Use StackTable::file(InodeId inode, const Inode& record, uint32_t user, bool writing) {
  // An idle stack may be from before the file was converted.
  const auto old = slots_.find({inode, 0});
  if (old != slots_.end() && old->second.uses == 0 && old->second.stack != record.stack) {
    close(old->second);
  }
  if (auto use = existing(inode)) {
    Slot& slot = slots_.at({inode, 0});
    slot.user = user;
    if (writing && std::exchange(slot.keptByCopies, false))
      tasks_.spawnUncharged(followPinsQuietly(slot));
    return std::move(*use);
  }
  Use use = open({inode, 0}, filePlan(record, writing ? "write" : "read"), user,
                 !writing && node_.copies.any())
                .take();
  slots_.at({inode, 0}).stack = record.stack;
  return use;
}

Result<StackTable::Use> StackTable::above(InodeId inode, const Inode& record, uint32_t user,
                                          Top top) {
  StackPlan plan = filePlan(record, std::move(top.family));
  plan.objects.insert(plan.objects.begin(), top.objects.begin(), top.objects.end());
  plan.mayBeRefused = top.mayBeRefused;
  plan.workLevel = top.objects.size();
  plan.expected = std::move(top.expected);
  if (!plan.expected.empty()) {
    plan.expected.resize(plan.objects.size(), Load(plan.expected.back()));
    plan.expected.back().anchored = plan.expected.back().served;
  }
  return open({inode, lastSerial_ + 1}, std::move(plan), user, top.dataIsHere);
}

// A file's objects gain most on a server that has some of its data.
StackPlan StackTable::filePlan(const Inode& record, std::string family) const {
  const std::string_view top = record.stack.uncached ? cache::kUncachedKind : cache::kKind;
  StackPlan plan{{{std::string(top), ""}, {"raid", ""}}, std::move(family)};
  if (record.stack.compressed) {
    plan.objects.insert(plan.objects.begin() + 1, {std::string(zstd::kKind), ""});
  }
  if (node_.copies.any())
    plan.objects.insert(plan.objects.end() - 1, {std::string(nearby::kKind), ""});
  plan.hosts = [this, start = narrowed(record.layout, {0, 1})] {
    const Result<Layout> first = stripeLayout(start, 0, node_.session.groups());
    return hostsAmong(first ? first->servers : std::vector<ServerId>());
  };
  return plan;
}

// A directory object is faster only on the manager. A restricted client's must run on a server, so
// for those any other will do as well.
std::vector<HostAddress> StackTable::directoryHosts() const {
  const VolumeMap& map = node_.session.map();
  std::vector<ServerId> servers{map.manager};
  for (const ServerInfo& server : map.servers) {
    if (node_.session.identity().restricted() && server.id != map.manager && !server.extra)
      servers.push_back(server.id);
  }
  return hostsAmong(servers);
}

std::vector<HostAddress> StackTable::hostsAmong(const std::vector<ServerId>& servers) const {
  std::vector<HostAddress> hosts;
  for (const ServerId id : servers) {
    const ServerInfo* disk = node_.session.map().find(id);
    if (disk == nullptr || !disk->up()) continue;
    // Objects run under the session of the server's own directory.
    const ServerInfo& server = ownDirectoryOf(node_.session.map(), *disk);
    const auto isIt = [&server](const HostAddress& host) { return host.address == server.address; };
    if (server.up() && !server.extra && std::none_of(hosts.begin(), hosts.end(), isIt))
      hosts.push_back({server.address, server.session});
  }
  return hosts;
}

Result<StackTable::Use> StackTable::open(Key key, StackPlan plan, uint32_t user,
                                         bool keptByCopies) {
  if (idleCount_ >= kMostIdleStacks) closeOldest();
  plan.label = [this, inode = key.first] { return names_.pathOf(inode); };
  plan.subject = static_cast<uint64_t>(key.first);
  CutRange range;
  if (!pins_.empty() || keptByCopies) {
    std::vector<std::string> kinds;
    for (const ObjectImage& object : plan.objects) kinds.push_back(object.kind);
    range = allowedCuts(key.first, kinds, keptByCopies);
  }
  StackRef placed = TRY(placer_.open(std::move(plan), range));
  Slot& slot = slots_[key];
  slot.key = key;
  slot.serial = ++lastSerial_;
  slot.placed = std::move(placed);
  slot.user = user;
  slot.keptByCopies = keptByCopies;
  return Use(*this, slot);
}

// The nearby object is the last but one.
CutRange StackTable::allowedCuts(InodeId inode, const std::vector<std::string>& kinds,
                                 bool keptByCopies) const {
  CutRange range = pins_.allowedCuts(inode, kinds);
  if (keptByCopies) range.least = std::clamp(kinds.size() - 1, range.least, range.most);
  return range;
}

Task<Status> StackTable::pin(Pin pin) {
  CO_TRY(pins_.add(std::move(pin)));
  co_return co_await followPins();
}

void StackTable::noteDirectory(InodeId directory, const Inode& record) {
  if (pins_.noteDirectory(directory, record)) tasks_.spawnUncharged(followPinsQuietly());
}

Task<Status> StackTable::followPins() {
  std::vector<Task<Status>> moves;
  moves.reserve(slots_.size());
  for (const auto& [key, slot] : slots_) moves.push_back(followPins(slot));
  const std::vector<Status> outcomes = co_await all(std::move(moves));
  for (const Status& outcome : outcomes) {
    if (!outcome) co_return Error{EBUSY, outcome.error().describe()};
  }
  co_return Done{};
}

Task<Status> StackTable::followPins(const Slot& slot) {
  return placer_.restrict(
      slot.placed, allowedCuts(slot.key.first, slot.placed->stack().kinds(), slot.keptByCopies));
}

// A stack that cannot move now tries again when it is next used.
Task<> StackTable::followPinsQuietly() { (void)co_await followPins(); }
Task<> StackTable::followPinsQuietly(const Slot& slot) { (void)co_await followPins(slot); }

void StackTable::keepBusiest(std::vector<const Slot*>& slots, size_t most) {
  if (slots.size() <= most) return;
  std::vector<std::tuple<bool, uint64_t, uint64_t, const Slot*>> ranked;
  ranked.reserve(slots.size());
  for (const Slot* slot : slots) {
    ranked.emplace_back(slot->uses > 0, slot->placed->stack().usage()[0].stallNs, slot->serial,
                        slot);
  }
  std::partial_sort(ranked.begin(), ranked.begin() + most, ranked.end(), std::greater<>());
  slots.resize(most);
  for (size_t i = 0; i < most; ++i) slots[i] = std::get<const Slot*>(ranked[i]);
}

void StackTable::describe(ClientReport& report, std::optional<uint32_t> user, size_t most) {
  std::vector<const Slot*> slots;
  for (const auto& [key, slot] : slots_) {
    if (!user || slot.user == *user) slots.push_back(&slot);
  }
  keepBusiest(slots, most);
  for (const Slot* slot : slots) {
    const Stack& stack = slot->placed->stack();
    const CutRange range = slot->keptByCopies ? pins_.allowedCuts(slot->key.first, stack.kinds())
                                              : slot->placed->range();
    const std::string path = names_.pathOf(slot->key.first);
    const std::vector<Usage> usage = stack.usage();
    for (size_t level = 0; level < stack.size(); ++level) {
      if (stack.kind(level) == cache::kUncachedKind) continue;
      const Usage& used = usage[level];
      const std::string refusal = slot->placed->refusal(level);
      report.objects.push_back(
          {path, stack.kind(level), level >= stack.cut() ? stack.host().address : "",
           (level < range.least || level >= range.most) && refusal.empty(),
           used.served.requestBytes, used.served.replyBytes, used.cpuNs, used.stallNs,
           used.memoryBytes, refusal, slot->serial, used.served.calls,
           used.anchored.requestBytes + used.anchored.replyBytes});
      if (stack.kind(level) == nearby::kKind)
        report.objects.back().read = node_.copies.sourcesOf(slot->key.first);
    }
  }
  report.migrationCount = placer_.figures().migrations;
  if (node_.copies.any()) report.caches = node_.copies.report();
  for (const Migration& each : placer_.migrations()) {
    const auto visible = [&](const ObjectReport& object) { return object.path == each.label; };
    if (each.kind == cache::kUncachedKind) continue;
    if (user && std::none_of(report.objects.begin(), report.objects.end(), visible)) continue;
    report.migrations.push_back({each.label, each.kind, each.host, each.reason, each.wallNs});
  }
}

std::vector<StackReport> StackTable::explain(const std::string& path,
                                             std::optional<uint32_t> user) {
  std::vector<const Slot*> own;
  std::vector<const Slot*> beneath;
  for (const auto& [key, slot] : slots_) {
    if (user && slot.user != *user) continue;
    const std::string label = slot.placed->label();
    if (isWithin(label, path)) (label == path ? own : beneath).push_back(&slot);
  }
  keepBusiest(own, kMostExplained);
  keepBusiest(beneath, kMostExplained - own.size());
  own.insert(own.end(), beneath.begin(), beneath.end());
  std::vector<StackReport> reports;
  reports.reserve(own.size());
  for (const Slot* slot : own) {
    StackReport& report =
        reports.emplace_back(StackReport{slot->placed->label(), placer_.explain(*slot->placed)});
    const std::vector<std::string>& kinds = report.explanation.kinds;
    if (std::count(kinds.begin(), kinds.end(), nearby::kKind) != 0)
      report.read = node_.copies.sourcesOf(slot->key.first);
    if (slot->keptByCopies) {
      report.explanation.reasoning +=
          slot->key.second != 0
              ? " The disk cache has the data, so only a pin takes the filter to a server."
              : " The file is only being read, so only a pin takes it from the client's caches.";
    }
  }
  return reports;
}

void StackTable::close(Slot& idle) {
  const Key key = idle.key;
  placer_.close(std::move(idle.placed));
  slots_.erase(key);
  --idleCount_;
}

Task<> StackTable::closeIdle() {
  Clock& clock = node_.session.clock();
  for (;;) {
    while (!idle_.inRing()) co_await somethingIdle_.wait();
    const Duration left = static_cast<Slot&>(idle_.next()).idleSince + kLinger - clock.now();
    if (left > 0s) {
      co_await clock.sleep(left + 100ms);
    } else {
      closeOldest();
    }
  }
}

}  // namespace abacus
