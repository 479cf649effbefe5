#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "rpc/task/result.h"

namespace abacus {

constexpr std::string_view kAccessAcl = "system.posix_acl_access";
constexpr std::string_view kDefaultAcl = "system.posix_acl_default";

// A POSIX ACL in the form Linux uses for the attributes above. The kernel enforces ACLs; the
// filesystem keeps them in step with the mode and hands them down.
class Acl {
 public:
  static Result<Acl> parse(std::string_view value);
  std::string serialize() const;

  bool empty() const { return rules_.empty(); }
  // Whether the mode alone says all that this does.
  bool minimal() const { return rules_.size() == 3; }
  // The nine permission bits: the owner's, the mask or else the group's, and the others'.
  uint32_t permissions() const;
  void setPermissions(uint32_t mode);

 private:
  struct Rule {
    uint16_t tag;
    uint16_t permissions;
    uint32_t id;
  };

  // Where the rule's permissions are in a mode, or -1.
  int shiftOf(const Rule& rule) const;

  std::vector<Rule> rules_;
};

}  // namespace abacus
