#pragma once

#include <vector>

#include "fs/manager/catalog/namespace.h"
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
  catalog::Namespace& names;
  catalog::VersionTable& versions;

  Clock& clock() const { return metadata.session().clock(); }
};

struct ScannedInode {
  InodeId id{};
  // Nothing if it cannot be decoded.
  std::optional<Inode> record;
  std::string key;

  // It is a record that only snapshots still see.
  bool isOld() const { return key[0] == catalog::kOldValueKey; }
};

// Nothing if the key's value only says that there is no inode.
std::optional<ScannedInode> inodeInRecord(std::string_view key, std::string_view value);

// Goes through the inode records that the catalog stores. What a snapshot or a fork shows is in one
// of those.
class InodeScan {
 public:
  InodeScan(Index& index, bool withOld) : index_(index), prefixes_(prefixesOf(withOld)) {}

  static std::vector<std::string> prefixesOf(bool withOld) {
    const std::string live = makeKey(catalog::kInodeKey);
    if (!withOld) return {live};
    return {makeKey(catalog::kOldValueKey, live), live};
  }
  // The next few, after letting other tasks run: the live ones in order, then the old. Empty at the
  // end.
  Task<Result<std::vector<ScannedInode>>> next();

 private:
  Index& index_;
  std::vector<std::string> prefixes_;
  std::string from_;
};

// About how many of a file's bytes are outside holes.
inline uint64_t dataBytesOf(const Inode& file) {
  return file.sparse ? std::min(file.size, file.allocatedBytes) : file.size;
}

}  // namespace abacus::upkeep
