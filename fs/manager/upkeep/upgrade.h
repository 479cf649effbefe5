#pragma once

#include "fs/manager/upkeep/mover.h"

namespace abacus::upkeep {

// Answers `abacus upgrade`. The new format changes no data: the mover then takes the files into
// groups.
class Upgrader {
 public:
  Upgrader(Parts parts, Mover& mover) : parts_(parts), mover_(mover) {
    parts_.endpoint.serve<Upgrade>(Role::kAdmin, *this);
  }

  Answer<Upgrade> handle(Caller caller, Upgrade request);

 private:
  Status checkAllCanFollow() const;

  Parts parts_;
  Mover& mover_;
};

}  // namespace abacus::upkeep
