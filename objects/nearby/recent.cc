#include "objects/nearby/recent.h"
#include "objects/cache/ranges.h"

namespace abacus::nearby {
namespace {

uint64_t weightOf(const Piece& piece) { return piece.data.size() + 512; }

}  // namespace

std::optional<Piece> Recent::find(const PieceId& wanted) {
  std::vector<Piece> parts;
  store::Ranges missing{wanted.range};
  for (auto [each, end] = byStripe_.equal_range(wanted.stripe); each != end; ++each) {
    const Piece& piece = *each->second;
    if (piece.id.version != wanted.version || !cache::overlap(piece.id.range, wanted.range))
      continue;
    pieces_.splice(pieces_.end(), pieces_, each->second);
    for (const Range gap : missing) {
      if (cache::overlap(gap, piece.id.range))
        parts.push_back(piece.part(cache::intersection(gap, piece.id.range)));
    }
    missing = store::subtract(missing, {piece.id.range});
  }
  return joined(wanted, parts);
}

void Recent::add(Piece piece) {
  pool_.charge(0, weightOf(piece));
  bytes_ += weightOf(piece);
  const auto added = pieces_.insert(pieces_.end(), std::move(piece));
  byStripe_.emplace(added->id.stripe, added);
  pool_.touch(*this);
  shed(bytes_ - std::min(bytes_, pool_.limitBytes() / 2));
  pool_.makeRoom();
}

void Recent::shed(uint64_t bytes) {
  const uint64_t before = bytes_;
  while (!pieces_.empty() && before - bytes_ < bytes) {
    auto entry = byStripe_.lower_bound(pieces_.front().id.stripe);
    while (entry->second != pieces_.begin()) ++entry;
    byStripe_.erase(entry);
    bytes_ -= weightOf(pieces_.front());
    pieces_.pop_front();
  }
  pool_.charge(before, bytes_);
  if (pieces_.empty()) leaveRing();
}

}  // namespace abacus::nearby
