#include "fs/access.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include <algorithm>
#include <cstring>

#include "objects/directory/acl.h"

namespace abacus {

bool User::inGroup(uint32_t group) const {
  return group == gid || std::find(groups.begin(), groups.end(), group) != groups.end();
}

bool User::may(const Inode& record, int wanted) const {
  const auto grants = [wanted](uint32_t bits) { return (wanted & ~bits & 7) == 0; };
  if (uid == 0) return true;
  if (uid == record.uid) return grants(record.mode >> 6);
  // With an ACL the mode's group bits are its mask. Linux ignores an ACL whose mask is empty.
  const uint32_t mask = record.mode >> 3 & 7;
  const std::string* acl = record.xattr(kAccessAcl);
  if (acl == nullptr || mask == 0) return grants(inGroup(record.gid) ? mask : record.mode);

  bool inAnyGroup = false;
  posix_acl_xattr_entry rule{};
  // Rules are in the order of their tags, so those for users come first.
  for (size_t at = sizeof(posix_acl_xattr_header); at + sizeof rule <= acl->size();
       at += sizeof rule) {
    std::memcpy(&rule, acl->data() + at, sizeof rule);
    if (rule.e_tag == ACL_USER && rule.e_id == uid) return grants(rule.e_perm & mask);
    if ((rule.e_tag == ACL_GROUP_OBJ && inGroup(record.gid)) ||
        (rule.e_tag == ACL_GROUP && inGroup(rule.e_id))) {
      if (grants(rule.e_perm & mask)) return true;
      inAnyGroup = true;
    }
  }
  return !inAnyGroup && grants(record.mode);
}

}  // namespace abacus
