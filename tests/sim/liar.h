#pragma once

#include "objects/nearby/protocol.h"
#include "tests/sim/cluster.h"

namespace abacus::sim {

// A trusted client that claims to share its caches, and has none.
class Liar {
 public:
  enum class Lie : uint8_t {
    // It says that it has every piece, and then gives these.
    kNoise,
    kZeros,
    kTooMuch,
    kNothing,
    kSilence,
    // It says that it is fetching every piece, for ever.
    kSoon,
  };
  static constexpr uint64_t kLies = 6;

  // `client` runs on the machine, and must outlive this.
  Liar(Machine& machine, Client& client);
  ~Liar() { endpoint_.stop(); }

  Lie lie = Lie::kNoise;
  // How often it has been asked for a piece's data.
  uint64_t gets = 0;

  static Status handle(const Caller& caller, const nearby::Hello& request);
  Result<nearby::StockReply> handle(const Caller& caller, const nearby::Ask& request) const;
  Answer<nearby::Get> handle(Caller caller, nearby::Get request);

 private:
  Task<> keepMeeting(Client& client, std::string address);

  Machine& machine_;
  Endpoint endpoint_;
  TaskGroup tasks_;
};

}  // namespace abacus::sim
