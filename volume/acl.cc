#include "volume/acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include <algorithm>
#include <cstring>

namespace abacus {

Result<Acl> Acl::parse(std::string_view value) {
  static_assert(sizeof(Rule) == sizeof(posix_acl_xattr_entry));
  uint32_t version = 0;
  if (value.size() % sizeof(Rule) != sizeof version) return Error{EINVAL};
  std::memcpy(&version, value.data(), sizeof version);
  if (version != POSIX_ACL_XATTR_VERSION) return Error{EOPNOTSUPP};
  Acl acl;
  for (size_t at = sizeof version; at < value.size(); at += sizeof(Rule)) {
    std::memcpy(&acl.rules_.emplace_back(), value.data() + at, sizeof(Rule));
  }
  return acl;
}

std::string Acl::serialize() const {
  const uint32_t version = POSIX_ACL_XATTR_VERSION;
  std::string value(reinterpret_cast<const char*>(&version), sizeof version);
  for (const Rule& rule : rules_) value.append(reinterpret_cast<const char*>(&rule), sizeof rule);
  return value;
}

int Acl::shiftOf(const Rule& rule) const {
  const auto isMask = [](const Rule& each) { return each.tag == ACL_MASK; };
  switch (rule.tag) {
    case ACL_USER_OBJ:
      return 6;
    case ACL_GROUP_OBJ:
      return std::any_of(rules_.begin(), rules_.end(), isMask) ? -1 : 3;
    case ACL_MASK:
      return 3;
    case ACL_OTHER:
      return 0;
    default:
      return -1;
  }
}

uint32_t Acl::permissions() const {
  uint32_t mode = 0;
  for (const Rule& rule : rules_) {
    if (const int shift = shiftOf(rule); shift >= 0) mode |= (rule.permissions & 7U) << shift;
  }
  return mode;
}

void Acl::setPermissions(uint32_t mode) {
  for (Rule& rule : rules_) {
    if (const int shift = shiftOf(rule); shift >= 0) rule.permissions = mode >> shift & 7U;
  }
}

}  // namespace abacus
