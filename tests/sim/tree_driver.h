#pragma once

#include "fs/client/client.h"
#include "tests/sim/tree_model.h"

// Does to a real directory what TreeModel does to itself, through a client.
namespace abacus::sim {

inline versions::Actor rootActor() { return {.privileged = true}; }

// From `top`, along the names.
Task<Result<InodeId>> inodeAt(Client& client, InodeId top, std::vector<std::string> path);
// `tree` is as it was before the call. Nothing is synced.
Task<Status> applyOp(Client& client, InodeId top, const TreeModel& tree, TreeOp op);
Task<Result<ModelNode>> readNode(Client& client, InodeId inode);
Task<Result<std::vector<NamedEntry>>> listAll(Client& client, InodeId directory);
// EBADMSG if its link counts or its usage are wrong.
Task<Result<TreeModel>> readTree(Client& client, InodeId top);
// With its snapshots.
Task<Status> removeTree(Client& client, InodeId parent, std::string name);

}  // namespace abacus::sim
