#include "fs/stack_table.h"

#include <algorithm>

#include "objects/cache/cache.h"
#include "objects/directory/directory.h"
#include "objects/filter/filter.h"
#include "objects/zstd/layer.h"
#include "rpc/text.h"

namespace abacus {
namespace {

constexpr Duration kLinger = 15s;
constexpr size_t kMostIdleStacks = 2048;
constexpr size_t kMostPins = 1024;

// A plug-in goes by its own name, and also counts as a filter.
bool covers(Runtime& runtime, const Pin& pin, const std::string& kind) {
  if (pin.kind != filter::kKind) return pin.kind == "all" || pin.kind == kind;
  const Result<const ObjectType*> type = runtime.type(kind);
  return type && (*type)->find(kMethodOf<filter::Next>) != nullptr;
}

}  // namespace

StackTable::Use::Use(StackTable& table, Slot& slot) : table_(&table), slot_(&slot) {
  if (slot.linked()) --table.idleCount_;
  slot.unlink();
  ++slot.uses;
}

StackTable::Use::~Use() {
  if (slot_ == nullptr || --slot_->uses != 0) return;
  slot_->idleSince = table_->node_.link.clock().now();
  table_->idle_.append(*slot_);
  ++table_->idleCount_;
  table_->somethingIdle_.wakeAll();
}

Stack* StackTable::Use::operator->() const { return &slot_->placed->stack(); }

StackTable::StackTable(Node& node, Names& names)
    : node_(node), names_(names), placer_(node.runtime) {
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

StackTable::Use StackTable::directory(InodeId inode) {
  if (auto use = existing(inode)) return std::move(*use);
  StackPlan plan{{{std::string(directory::kKind), ""}}};
  plan.host = [this] { return firstUp({node_.link.map().manager}); };
  return open({inode, 0}, std::move(plan), 0).take();
}

StackTable::Use StackTable::file(InodeId inode, const Inode& record, uint32_t user, bool writing) {
  // An idle stack may be from before the file was converted.
  const auto old = slots_.find({inode, 0});
  if (old != slots_.end() && old->second.uses == 0 && old->second.stack != record.stack) {
    close(old->second);
  }
  if (auto use = existing(inode)) {
    slots_.at({inode, 0}).user = user;
    return std::move(*use);
  }
  Use use = open({inode, 0}, filePlan(record, writing ? "write" : "read"), user).take();
  slots_.at({inode, 0}).stack = record.stack;
  return use;
}

Result<StackTable::Use> StackTable::above(InodeId inode, const Inode& record, uint32_t user,
                                          Top top) {
  StackPlan plan = filePlan(record, std::move(top.family));
  plan.objects.insert(plan.objects.begin(), top.objects.begin(), top.objects.end());
  plan.mayBeRefused = top.mayBeRefused;
  plan.expected = std::move(top.expected);
  if (!plan.expected.empty()) {
    plan.expected.resize(plan.objects.size(), Load(plan.expected.back()));
    plan.expected.back().anchored = plan.expected.back().served;
  }
  return open({inode, ++lastSerial_}, std::move(plan), user);
}

// Every client picks the same host for a file, so that their caches there share one lease.
StackPlan StackTable::filePlan(const Inode& record, std::string family) const {
  const std::string_view top = record.stack.uncached ? cache::kUncachedKind : cache::kKind;
  StackPlan plan{{{std::string(top), ""}, {"raid", ""}}, std::move(family)};
  if (record.stack.compressed) {
    plan.objects.insert(plan.objects.begin() + 1, {std::string(zstd::kKind), ""});
  }
  plan.host = [this, servers = record.layout.servers] { return firstUp(servers); };
  return plan;
}

std::optional<HostAddress> StackTable::firstUp(const std::vector<ServerId>& servers) const {
  for (const ServerId id : servers) {
    const ServerInfo* server = node_.link.map().find(id);
    if (server != nullptr && server->up()) return HostAddress{server->address, server->session};
  }
  return std::nullopt;
}

Result<StackTable::Use> StackTable::open(Key key, StackPlan plan, uint32_t user) {
  if (idleCount_ >= kMostIdleStacks) closeOldest();
  plan.label = [this, inode = key.first] { return names_.pathOf(inode); };
  CutRange range;
  if (!pins_.empty()) {
    std::vector<std::string> kinds;
    for (const ObjectImage& object : plan.objects) kinds.push_back(object.kind);
    range = allowedCuts(key.first, kinds);
  }
  StackRef placed = TRY(placer_.open(std::move(plan), range));
  Slot& slot = slots_[key];
  slot.key = key;
  slot.placed = std::move(placed);
  slot.user = user;
  return Use(*this, slot);
}

// An object on a server takes those below it along, and one on the client keeps those above it.
CutRange StackTable::allowedCuts(InodeId inode, const std::vector<std::string>& kinds) {
  const std::string path = names_.pathOf(inode);
  CutRange range{0, kinds.size()};
  std::vector<bool> decided(kinds.size());
  for (auto pin = pins_.rbegin(); pin != pins_.rend(); ++pin) {
    if (!isWithin(path, pin->path)) continue;
    for (size_t level = 0; level < kinds.size(); ++level) {
      if (decided[level] || !covers(node_.runtime, *pin, kinds[level])) continue;
      decided[level] = true;
      if (pin->place == Place::kServer) range.most = std::clamp(level, range.least, range.most);
      if (pin->place == Place::kClient)
        range.least = std::clamp(level + 1, range.least, range.most);
    }
  }
  return range;
}

Task<Status> StackTable::pin(Pin pin) {
  if (pin.kind != "all") CO_TRY(node_.runtime.type(pin.kind));
  std::erase_if(pins_, [&](const Pin& earlier) {
    return isWithin(earlier.path, pin.path) && (pin.kind == "all" || pin.kind == earlier.kind);
  });
  if (pins_.size() >= kMostPins)
    co_return Error{E2BIG, concat("a mount takes ", kMostPins, " pins")};
  if (pin.place != Place::kAuto || !pins_.empty()) pins_.push_back(pin);

  std::vector<Task<Status>> moves;
  for (const auto& [key, slot] : slots_) {
    std::vector<std::string> kinds;
    for (size_t level = 0; level < slot.placed->stack().size(); ++level) {
      kinds.push_back(slot.placed->stack().kind(level));
    }
    moves.push_back(placer_.restrict(slot.placed, allowedCuts(key.first, kinds)));
  }
  const std::vector<Status> outcomes = co_await all(std::move(moves));
  for (const Status& outcome : outcomes) {
    if (!outcome) co_return Error{EBUSY, outcome.error().describe()};
  }
  co_return Done{};
}

void StackTable::describe(StatusReport& report, std::optional<uint32_t> user) {
  for (const auto& [key, slot] : slots_) {
    if (user && slot.user != *user) continue;
    const Stack& stack = slot.placed->stack();
    const CutRange& range = slot.placed->range();
    const std::string path = names_.pathOf(key.first);
    const std::vector<Usage> usage = stack.usage();
    for (size_t level = 0; level < stack.size(); ++level) {
      if (stack.kind(level) == cache::kUncachedKind) continue;
      const Usage& used = usage[level];
      report.objects.push_back(
          {path, stack.kind(level), level >= stack.cut() ? stack.host().address : "",
           (level < range.least || level >= range.most) && slot.placed->refusal(level).empty(),
           used.served.requestBytes, used.served.replyBytes, used.cpuNs, used.stallNs,
           used.memoryBytes, slot.placed->refusal(level)});
    }
  }
  report.migrationCount = placer_.migrationCount();
  for (const Migration& each : placer_.migrations()) {
    const auto visible = [&](const ObjectReport& object) { return object.path == each.label; };
    if (each.kind == cache::kUncachedKind) continue;
    if (user && std::none_of(report.objects.begin(), report.objects.end(), visible)) continue;
    report.migrations.push_back({each.label, each.kind, each.host, each.reason, each.wallNs});
  }
}

void StackTable::close(Slot& idle) {
  const Key key = idle.key;
  placer_.close(std::move(idle.placed));
  slots_.erase(key);
  --idleCount_;
}

Task<> StackTable::closeIdle() {
  Clock& clock = node_.link.clock();
  for (;;) {
    while (!idle_.linked()) co_await somethingIdle_.wait();
    const Duration left = static_cast<Slot&>(idle_.next()).idleSince + kLinger - clock.now();
    if (left > 0s) {
      co_await clock.sleep(left + 100ms);
    } else {
      closeOldest();
    }
  }
}

}  // namespace abacus
