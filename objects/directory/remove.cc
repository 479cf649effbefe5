#include "objects/directory/operations.h"

namespace abacus::directory {

Status apply(Transaction& transaction, const Remove& request) {
  const Slot slot = TRY(editSlot(transaction, request.parent, request.name, Lease::kExclusive));
  if (!slot.entry) return Error{ENOENT};
  if (S_ISDIR(slot.entry->type) != request.directory) {
    return Error{request.directory ? ENOTDIR : EISDIR};
  }
  TRY(dropLink(transaction, slot));
  fillSlot(transaction, slot, std::nullopt);
  return Done{};
}

}  // namespace abacus::directory
