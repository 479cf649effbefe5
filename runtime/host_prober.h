#pragma once

#include <set>
#include <string>
#include <vector>

#include "runtime/model.h"
#include "runtime/runtime.h"
#include "runtime/stack.h"

namespace abacus {

// Keeps a client's view of its link and of the servers that its busy stacks could run on. It asks
// only those servers, and only while the stacks are busy.
class HostProber {
 public:
  explicit HostProber(Runtime& runtime) : runtime_(runtime) {}
  void stop() { tasks_.cancel(); }

  // Call once per review.
  void measureLink();
  // The conditions at each of these hosts. With no host, it gives one entry, for the client alone.
  std::vector<Conditions> conditions(const std::vector<HostAddress>& hosts) const;
  // Asks the hosts that have not been heard from lately how busy they are.
  void refresh(const std::vector<HostAddress>& hosts);
  // Measures the bandwidth if nothing else has lately. An idle link would never show that it has
  // become faster.
  void refreshBandwidth(const HostAddress& host);

  uint64_t probes() const { return probes_; }

 private:
  Task<> probe(std::string address, bool padded);

  Runtime& runtime_;
  double linkBusy_ = 0;
  uint64_t movedBytes_ = 0;
  Instant measuredAt_;
  std::set<std::string> probing_;
  uint64_t probes_ = 0;
  TaskGroup tasks_;
};

}  // namespace abacus
