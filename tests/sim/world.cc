#include "tests/sim/world.h"

#include <stdexcept>

namespace abacus::sim {
namespace {

constexpr Duration kWallStart = 1'700'000'000s;
// More steps than this in one instant means that tasks are spinning.
constexpr size_t kMostStepsAtOnce = 50'000'000;

}  // namespace

Machine::Machine(World& world, const std::string& name)
    : random(world.random.next()),
      network(world.fabric, name),
      disk(world, world.random),
      world_(world) {}

Instant Machine::now() const { return world_.now(); }
int64_t Machine::wallNs() const { return world_.wallNs() + skew.count(); }
Timers& Machine::timers() { return world_.timers(); }

Machine& World::machine(const std::string& name) {
  return machines_.try_emplace(name, *this, name).first->second;
}

int64_t World::wallNs() const { return (kWallStart + now_.time_since_epoch()).count(); }

void World::run(Task<> task, Duration limit) {
  const Instant deadline = now_ + limit;
  TaskGroup group;
  group.spawn(std::move(task));
  size_t steps = 0;
  while (!group.empty()) {
    if (++steps > kMostStepsAtOnce) throw std::runtime_error("tasks spin without waiting");
    if (runReadyTasks(1) != 0) continue;
    if (timers_.next() > deadline) throw std::runtime_error("the task did not end in time");
    if (timers_.next() > now_) steps = 0;
    now_ = std::max(now_, timers_.next());
    timers_.fire(now_);
  }
}

}  // namespace abacus::sim
