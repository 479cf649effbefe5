#pragma once

#include "fs/client/client.h"
#include "fs/client/log/backlog.h"

namespace abacus::local_log {

struct ConflictCopy {
  InodeId directory{};
  std::string name;
};

// For logged writes whose file others have changed or removed. Makes a new file beside it: what the
// file holds now, at the logged size, with those writes on top. It is durable when this returns,
// and appears whole or not at all. Gives nothing if the file has all the logged bytes already.
Task<Result<std::optional<ConflictCopy>>> makeConflictCopy(Client& client, InodeId inode,
                                                           Backlog::File logged);

}  // namespace abacus::local_log
