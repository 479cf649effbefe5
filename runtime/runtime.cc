#include "runtime/runtime.h"

#include "rpc/task/text.h"

namespace abacus {

Runtime::Slot::Slot(Runtime& runtime, Semaphore::Permit permit)
    : runtime_(&runtime), permit_(std::move(permit)) {
  if (runtime.freeSlots_.empty()) runtime.freeSlots_.push_back(runtime.slotsEverUsed_++);
  id_ = {runtime.cluster_.sessionId(), runtime.freeSlots_.back(), ++runtime.lastSequence_};
  runtime.freeSlots_.pop_back();
}

Runtime::Slot::~Slot() {
  if (runtime_ != nullptr) runtime_->freeSlots_.push_back(id_.slot);
}

Task<Runtime::Slot> Runtime::takeSlot() {
  auto permit = co_await slots_.acquire();
  co_return Slot(*this, std::move(permit));
}

void Runtime::define(ObjectType type) {
  std::string kind = type.kind;
  require(types_.emplace(std::move(kind), std::move(type)).second, "a kind is defined twice");
}

Result<const ObjectType*> Runtime::type(const std::string& kind) {
  if (findOtherType && !types_.contains(kind)) {
    ObjectType other = TRY(findOtherType(kind));
    define(std::move(other));
  }
  const auto found = types_.find(kind);
  if (found == types_.end())
    return Error{ENOEXEC, concat("no kind of object is named '", kind, "'")};
  return &found->second;
}

std::vector<std::string> Runtime::kinds() const {
  std::vector<std::string> names;
  names.reserve(types_.size());
  for (const auto& [kind, type] : types_) names.push_back(kind);
  return names;
}

Task<Result<Caller>> Runtime::connect(std::string address) {
  Caller connection = CO_TRY(co_await endpoint_.connect(address));
  hosts_[address] = connection;
  co_return connection;
}

Caller Runtime::connected(const std::string& address) const {
  const auto found = hosts_.find(address);
  return found != hosts_.end() && found->second->open() ? found->second : nullptr;
}

Runtime::KnownHost Runtime::knownHost(const std::string& address) const {
  const auto found = knownHosts_.find(address);
  if (found != knownHosts_.end()) return found->second;
  return {{.processor = {endpoint_.environment().processor.load().speed}}};
}

// Ignores a state with a speed or a round trip of zero, since the model divides by those.
void Runtime::noteHost(const std::string& address, const hosting::HostState& state) {
  const ProcessorLoad& processor = state.processor;
  if (state.link.roundTripSeconds > 0 && state.link.bytesPerSecond > 0 && processor.speed > 0 &&
      processor.stretch > 0 && processor.quota > 0) {
    knownHosts_[address] = {state, clock().now()};
  }
}

}  // namespace abacus
