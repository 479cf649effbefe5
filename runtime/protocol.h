#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "rpc/link_gauge.h"
#include "rpc/method.h"
#include "rpc/result.h"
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

struct Adopt {
  static constexpr std::string_view kName = "host.adopt";
  using Reply = Done;
  GuestId guest;
  // The host's session as the home knows it, which is what it would ask to have fenced.
  SessionId host{};
  std::vector<ObjectImage> objects;
};

struct Outcome {
  Chain reply;
  // Of each hosted object, since it was adopted.
  std::vector<Usage> usage;
  // Of the top object, if its type keeps a position.
  std::string checkpoint;
  LinkEstimate link;
};

// A call to the guest's top object.
struct Invoke {
  static constexpr std::string_view kName = "host.invoke";
  using Reply = Outcome;
  GuestId guest;
  MethodId method{};
  bool waitedFor = false;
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
