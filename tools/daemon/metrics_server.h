#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "fs/common/metrics.h"
#include "rpc/system/loop.h"
#include "tools/cli/command.h"

namespace abacus::tools {

// PORT, which is then on loopback, or HOST:PORT.
Accept metricsAddressInto(std::string& target);

// Serves /metrics to Prometheus over plain HTTP, from threads of its own. It must not outlive the
// loop, and is used on the loop's thread.
class MetricsServer {
 public:
  using Source = std::function<std::vector<Metric>()>;

  // With an empty address it does nothing.
  static Result<std::unique_ptr<MetricsServer>> start(SystemLoop& loop, const std::string& address);
  virtual ~MetricsServer() = default;

  // It is called on the loop's thread. While there is none, there are no metrics.
  virtual void setSource(Source /*source*/) {}
};

}  // namespace abacus::tools
