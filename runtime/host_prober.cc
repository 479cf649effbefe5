#include "runtime/host_prober.h"

#include <algorithm>
#include <cmath>

namespace abacus {
namespace {

constexpr Duration kHostStateLifetime = 400ms;
constexpr Duration kProbeDeadline = 2s;
constexpr Duration kLinkMemory = 200ms;
constexpr Duration kLeastBandwidthLifetime = 250ms;
// The most of the link's time that measuring its bandwidth may take.
constexpr double kProbingShare = 0.04;

}  // namespace

void HostProber::measureLink() {
  const LinkGauge& gauge = runtime_.endpoint().gauge();
  const Instant now = runtime_.clock().now();
  const double elapsed = seconds(now - std::exchange(measuredAt_, now) + 1us);
  const auto moved =
      static_cast<double>(gauge.movedBytes() - std::exchange(movedBytes_, gauge.movedBytes()));
  const double weight = 1 - std::exp(-elapsed / seconds(kLinkMemory));
  linkBusy_ += weight * (moved / gauge.estimate().bytesPerSecond / elapsed - linkBusy_);
}

std::vector<Conditions> HostProber::conditions(const std::vector<HostAddress>& hosts) const {
  const Endpoint& endpoint = runtime_.endpoint();
  const Conditions here{endpoint.link(), std::min(linkBusy_, 1.0),
                        endpoint.environment().processor.load()};
  std::vector<Conditions> all(std::max<size_t>(hosts.size(), 1), here);
  for (size_t i = 0; i < hosts.size(); ++i)
    all[i].host = runtime_.knownHost(hosts[i].address).state;
  return all;
}

void HostProber::refresh(const std::vector<HostAddress>& hosts) {
  const Instant stale = runtime_.clock().now() - kHostStateLifetime;
  for (const HostAddress& host : hosts) {
    if (runtime_.knownHost(host.address).heardAt < stale) {
      tasks_.spawnUncharged(probe(host.address, false));
    }
  }
}

void HostProber::refreshBandwidth(const HostAddress& host) {
  const LinkGauge& gauge = runtime_.endpoint().gauge();
  const double probeSeconds = LinkGauge::kLeastMovedBytes / gauge.estimate().bytesPerSecond;
  const Duration age = runtime_.clock().now() - gauge.bandwidthSeenAt();
  if (age > kLeastBandwidthLifetime && seconds(age) > probeSeconds / kProbingShare) {
    tasks_.spawnUncharged(probe(host.address, true));
  }
}

Task<> HostProber::probe(std::string address, bool padded) {
  if (!probing_.insert(address).second) co_return;
  ++probes_;
  const hosting::Probe request{padded};
  const Result<Caller> connection = co_await runtime_.connect(address);
  Result<hosting::Probed> reply = Error{ENOTCONN};
  if (connection) reply = co_await (*connection)->call(request, kProbeDeadline);
  if (reply) {
    runtime_.noteHost(address, reply->state);
  } else {
    // Nothing should go to a server that does not answer.
    runtime_.noteHost(address, {.price = hosting::kPinnedGain});
  }
  probing_.erase(address);
}

}  // namespace abacus
