#pragma once

#include <string>
#include <vector>

#include "rpc/task/identity.h"
#include "rpc/task/result.h"

// What an admin asks about credentials. Each is safe to repeat.
namespace abacus::catalog {

constexpr size_t kMostRevoked = 4096;

struct Enrolment {
  Identity identity;
  // The subtree's path when the credential was issued.
  std::string path;
  bool revoked = false;
};

// Records a credential that is being issued or renewed. EEXIST if a live one has its name.
struct Enrol {
  static constexpr std::string_view kName = "registry.enrol";
  using Reply = Done;
  Enrolment enrolment;
};

// Revokes every credential of that name, for good.
struct Revoke {
  static constexpr std::string_view kName = "registry.revoke";
  using Reply = Done;
  std::string name;
};

// Lists the credentials that were enrolled or have been used.
struct ListCredentials {
  static constexpr std::string_view kName = "registry.list";
  using Reply = std::vector<Enrolment>;
};

}  // namespace abacus::catalog
