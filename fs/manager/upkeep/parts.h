#pragma once

#include <vector>

#include "fs/manager/catalog/stripe_ledger.h"
#include "fs/manager/records.h"
#include "objects/raid/raid.h"
#include "volume/node/metadata.h"

namespace abacus::upkeep {

// The parts of the manager that upkeep works with. It reads the catalog's index directly, and
// changes inodes as any node does: under a lease.
struct Parts {
  // Answers for as long as this server is the manager.
  Endpoint& endpoint;
  Metadata& metadata;
  raid::Engine& engine;
  Index& index;
  catalog::Sessions& sessions;
  catalog::StripeLedger& ledger;

  Clock& clock() const { return metadata.session().clock(); }
};

struct ScannedInode {
  InodeId id{};
  // Nothing if it cannot be decoded.
  std::optional<Inode> record;
};

// The next few committed inodes, after letting other tasks run. Empty at the end.
Task<Result<std::vector<ScannedInode>>> inodesAfter(Index& index, InodeId after);
using catalog::committedInode;

// About how many of a file's bytes are outside holes.
inline uint64_t dataBytesOf(const Inode& file) {
  return file.sparse ? std::min(file.size, file.allocatedBytes) : file.size;
}

}  // namespace abacus::upkeep
