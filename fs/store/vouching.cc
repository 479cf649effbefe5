#include "fs/store/vouching.h"

#include "objects/nearby/piece.h"

namespace abacus::store {

Voucher voucherFor(const VouchQuery& query, Units& units, const PlaceKeeper& keeper) {
  const Units::Pin unit = units.pin(query.stripe);
  const UnitRecord& record = unit->record;
  if (!keeper.knows(query.group) || !keeper.checkMember(query.group) ||
      !keeper.vouchesFor(*unit, query.group.id) || unit->pending || !unit->turn.idle() ||
      record.damaged || record.stale()) {
    return {};
  }
  Voucher voucher{true, record.version};
  if (!query.checksums || record.blocks.empty()) return voucher;
  voucher.checksums.resize(record.blocks.back().number + 1, nearby::checksumOfHole());
  for (const Block& block : record.blocks)
    voucher.checksums[block.number] = nearby::paddedChecksum(block.checksum, block.length);
  return voucher;
}

}  // namespace abacus::store
