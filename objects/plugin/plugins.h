#pragma once

#include <string>
#include <vector>

#include "objects/filter/protocol.h"
#include "objects/plugin/sandbox.h"
#include "runtime/object.h"

namespace abacus::plugin {

// The filters that one node's admin has installed, and the sandboxes that run them. Only a name and
// a version ever come from another node.
class Plugins {
 public:
  struct Config {
    // The path of abacus-sandbox.
    std::string program;
    std::vector<std::string> directories;
    Limits limits;

    // From where this program or library is installed, and from the environment.
    static Config usual();
  };

  static constexpr size_t kMostSandboxes = 8;

  // Only a node on the system's own loop can run plug-ins. One that is `hosting` refuses an object
  // whose plug-in it lacks, whereas a home must take its objects back in any case.
  Plugins(Clock& clock, bool hosting);

  Config& config() { return config_; }

  // Makes the spec name a built-in filter, or one version of a plug-in that is installed here. Its
  // name may end in @VERSION. The default is the highest.
  Result<filter::Spec> resolve(filter::Spec spec) const;
  // For Runtime::findOtherType. A plug-in's kind is its name.
  Result<ObjectType> objectType(const std::string& kind);

 private:
  class Instance;

  Result<Installed> find(const std::string& name, uint32_t version) const;
  Task<> untilRoom();

  Clock& clock_;
  SystemLoop* loop_;
  const bool hosting_;
  Config config_;
  size_t sandboxes_ = 0;
  // Instances whose sandbox is between calls, least recently used first.
  RingNode idle_;
  WaitList roomMade_;
  TaskGroup reapers_;
};

}  // namespace abacus::plugin
