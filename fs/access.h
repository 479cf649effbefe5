#pragma once

#include <cstdint>
#include <vector>

#include "objects/inode.h"

namespace abacus {

// Someone whose permissions must be checked where there is no kernel to do it.
struct User {
  uint32_t uid = 0;
  uint32_t gid = 0;
  std::vector<uint32_t> groups;

  bool inGroup(uint32_t group) const;
  bool owns(const Inode& record) const { return uid == 0 || uid == record.uid; }
  // By the mode and the ACL. `wanted` is any of R_OK and W_OK, and X_OK for a directory.
  bool may(const Inode& record, int wanted) const;
};

}  // namespace abacus
