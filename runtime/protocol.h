#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "rpc/task/bytes.h"
#include "rpc/task/processor.h"
#include "rpc/task/result.h"
#include "rpc/wire/link_gauge.h"
#include "rpc/wire/method.h"
#include "runtime/ids.h"
#include "runtime/usage.h"

namespace abacus {

struct ObjectImage {
  std::string kind;
  std::string state;
};

// One stay of the lower part of a stack on a host. A home never uses an epoch twice.
struct GuestId {
  SessionId home{};
  Epoch epoch{};

  auto operator<=>(const GuestId&) const = default;
};

// What a home asks of a host. Guests last as long as the connection that brought them.
namespace hosting {

// The errno for a guest that the host does not have, or can no longer vouch for.
constexpr int kNotHosted = EREMCHG;
// The errno for a guest that the host has no room for.
constexpr int kNoRoom = EUSERS;

// A stack's gain is the share of its time that being hosted saves. A pin outbids any.
constexpr double kPinnedGain = 2;

// What a home needs to know of a host to predict how its objects would do there.
struct HostState {
  // The host's link to the other servers.
  LinkEstimate link = LinkGauge().estimate();
  ProcessorLoad processor;
  // The least gain for which it would take another stack now.
  double price = 0;
};

struct Probed {
  HostState state;
  Chain padding;
};

// Padding in the reply shows the link's bandwidth.
struct Probe {
  static constexpr std::string_view kName = "host.probe";
  using Reply = Probed;
  bool padded = false;
};

struct Bid {
  // The same for all stacks that work on one thing, whichever node they are from.
  uint64_t subject = 0;
  double gain = 0;
  // The most that the objects have needed so far, caches aside.
  uint64_t memoryBytes = 0;
};

struct Adopt {
  static constexpr std::string_view kName = "host.adopt";
  using Reply = Done;
  GuestId guest;
  // The host's session as the home knows it, which is what it would ask to have fenced.
  SessionId host{};
  std::vector<ObjectImage> objects;
  Bid bid;
};

struct Outcome {
  Chain reply;
  // What each hosted object has used since it was adopted.
  std::vector<Usage> usage;
  // The top object's checkpoint, if its type keeps a position.
  std::string checkpoint;
  HostState host;
  // Another node has just been changing the same subject there.
  bool rivals = false;
};

// A call to the guest's top object.
struct Invoke {
  static constexpr std::string_view kName = "host.invoke";
  using Reply = Outcome;
  GuestId guest;
  MethodId method{};
  bool waitedFor = false;
  bool changes = false;
  double gain = 0;
  Chain request;
};

// Ends the stay and gives back the objects' checkpoints.
struct Release {
  static constexpr std::string_view kName = "host.release";
  using Reply = std::vector<ObjectImage>;
  GuestId guest;
};

}  // namespace hosting
}  // namespace abacus
