#include "volume/access.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include <unistd.h>
#include <algorithm>
#include <cstring>

#include "volume/acl.h"

namespace abacus {

namespace {

// The most directories to visit for one inode, over all its names: twice as deep as a path can go.
constexpr int kMostAncestors = 4096;

Result<bool> leadsToSubtree(const Rights& rights, InodeId directory, const InodeReader& read,
                            int& ancestors) {
  const User user = userOf(rights);
  while (ancestors++ < kMostAncestors) {
    const Result<Inode> record = read(directory);
    if (record.code() == ESTALE) return false;
    if (!record) return record.error();
    if (!user.may(*record, X_OK)) return false;
    if (directory == InodeId{rights.subtree}) return true;
    if (directory == kRootInode) return false;
    directory = record->parent;
  }
  return false;
}

}  // namespace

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

User userOf(const Rights& rights) { return {rights.uid.value_or(0), rights.gid}; }

Result<bool> isReachable(const Rights& rights, InodeId inode, const Inode& record,
                         const InodeReader& read) {
  if (inode == InodeId{rights.subtree}) return true;
  if (inode == kRootInode) return false;
  int ancestors = 0;
  bool reachable = TRY(leadsToSubtree(rights, record.parent, read, ancestors));
  for (size_t i = 0; !reachable && i < record.otherParents.size(); ++i) {
    reachable = TRY(leadsToSubtree(rights, record.otherParents[i], read, ancestors));
  }
  return reachable;
}

Access accessTo(const Rights& rights, const Inode& record) {
  const User user = userOf(rights);
  const auto may = [&](int wanted) { return user.owns(record) || user.may(record, wanted); };
  if (!record.isFile() || !may(R_OK)) return Access::kSee;
  return !rights.readOnly && may(R_OK | W_OK) ? Access::kWrite : Access::kRead;
}

Status checkAccess(const Rights& rights, Access allowed, Access wanted) {
  if (allowed >= wanted) return Done{};
  if (wanted == Access::kWrite && rights.readOnly)
    return Error{EROFS, "the credential is read-only"};
  return outsideRights();
}

Error outsideRights() { return {EACCES, "that is outside the credential's rights"}; }

}  // namespace abacus
