#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>

#include "rpc/task/environment.h"
#include "rpc/task/wait.h"
#include "rpc/wire/method.h"

namespace abacus::sim {

class SimListener;
class SimNetwork;
class SimStream;

// The switch between all machines. As with TCP, a partition holds bytes back until it heals.
class Fabric {
 public:
  Fabric(Clock& clock, Random& random) : clock_(clock), random_(random) {}

  void partition(const std::string& host, const std::string& other);
  // Cuts `host` off from every other.
  void isolate(const std::string& host) { partition(host, ""); }
  void heal();
  // A suspended machine is cut off from every other, whatever heal() does.
  void setSuspended(SimNetwork& network, bool suspended);
  bool parted(const SimNetwork& one, const SimNetwork& other) const;

  // A hash of the size and time of all traffic so far. Runs that agree on it were the same.
  uint64_t fingerprint() const { return fingerprint_; }

 private:
  friend class SimListener;
  friend class SimNetwork;
  friend class SimStream;

  Clock& clock_;
  Random& random_;
  std::map<std::string, SimListener*> listeners_;
  std::set<std::pair<std::string, std::string>> cuts_;
  WaitList healed_;
  uint64_t fingerprint_ = 0;
};

// One machine's link to the fabric. Its addresses are "<host>:<port>".
class SimNetwork final : public Network {
 public:
  SimNetwork(Fabric& fabric, std::string host)
      : credential{Role::kAdmin, host, CredentialId{static_cast<uint32_t>(methodId(host))}},
        fabric_(fabric),
        host_(std::move(host)) {}

  const Identity& identity() override { return credential; }

  Task<Result<std::unique_ptr<Stream>>> connect(std::string address) override;
  Result<std::unique_ptr<Listener>> listen(const std::string& address) override;

  const std::string& host() const { return host_; }
  // The streams that exist now go silent for good, without their peers being told.
  void unplug() { ++plug_; }

  Identity credential;
  // One way. A message takes the sum for its two machines, plus up to the sum of their jitter.
  Duration latency = 25us;
  Duration jitter = 10us;
  // Each way.
  double bytesPerSecond = 1e9;
  uint64_t sentBytes = 0;
  uint64_t receivedBytes = 0;

 private:
  friend class Fabric;
  friend class SimStream;

  Fabric& fabric_;
  std::string host_;
  uint64_t plug_ = 0;
  bool suspended_ = false;
  uint16_t lastPort_ = 40000;
  Instant sendingUntil_;
  Instant receivingUntil_;
};

}  // namespace abacus::sim
