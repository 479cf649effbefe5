#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "volume/inode.h"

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

// What a restricted client may do with an inode that it can reach. A write may have to read the
// rest of its stripe, so there is no writing without reading.
enum class Access : uint8_t { kSee, kRead, kWrite };
constexpr Access lastOf(Access) { return Access::kWrite; }

// The user that a restricted client acts as. If its rights name none, it is root within its
// subtree.
User userOf(const Rights& rights);

// ESTALE if the inode does not exist.
using InodeReader = std::function<Result<Inode>(InodeId)>;
// Whether the inode has a name in the subtree, by way of directories that the user may search.
Result<bool> isReachable(const Rights& rights, InodeId inode, const Inode& record,
                         const InodeReader& read);
// A file's owner may always read and write it, since a descriptor outlives a change of mode.
Access accessTo(const Rights& rights, const Inode& record);
// EROFS or EACCES, unless `allowed` covers `wanted`.
Status checkAccess(const Rights& rights, Access allowed, Access wanted);
Error outsideRights();

}  // namespace abacus
