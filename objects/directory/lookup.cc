#include "objects/directory/operations.h"

namespace abacus::directory {

Result<Found> apply(Transaction& transaction, const Lookup& request) {
  const auto entry = TRY(transaction.find(request.parent, request.name, Lease::kShared));
  if (!entry) return Error{ENOENT};
  const Inode* record = TRY(transaction.read(entry->inode));
  return Found{entry->inode, *record};
}

Result<Inode> apply(Transaction& transaction, const Stat& request) {
  const Inode* record = TRY(transaction.read(request.inode));
  return *record;
}

}  // namespace abacus::directory
