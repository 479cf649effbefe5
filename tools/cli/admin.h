#pragma once

#include <functional>

#include "fs/client/client.h"
#include "rpc/system/credential.h"
#include "tools/cli/command.h"

// For commands that talk to the manager themselves, with an admin's credential.
namespace abacus::tools {

struct AdminOptions {
  // A path in a mount, or HOST:PORT[,...].
  std::string volume;
  std::string credentialPath;
};

Parameter volumeParameter(AdminOptions& target);
Parameter credentialParameter(AdminOptions& target);
// Loads the file that --credential names, or else the one that $ABACUS_CREDENTIAL does.
Result<Credential> adminCredential(const AdminOptions& options);
// Joins the volume as a client and runs `work`, which is cancelled if the manager is gone for 15 s.
Status asAdmin(const AdminOptions& options,
               const std::function<Task<Status>(Client&, const Credential&)>& work);

}  // namespace abacus::tools
