#pragma once

#include <map>

#include "fs/manager/upkeep/mover.h"

namespace abacus::upkeep {

// Verifies the namespace, and the checksums and parity of every file, while the volume is in use.
class Checker {
 public:
  Checker(Parts parts, Mover& mover);
  ~Checker();

  void stop();

  Answer<Check> handle(Caller caller, Check request);

 private:
  class Run;

  Parts parts_;
  Mover& mover_;
  std::map<uint64_t, std::shared_ptr<Run>> runs_;
};

}  // namespace abacus::upkeep
