#pragma once

#include <list>
#include <map>
#include <optional>

#include "objects/cache/pool.h"
#include "objects/nearby/piece.h"

namespace abacus::nearby {

// The pieces that a client has read lately, for its neighbours. Unlike a file's cached data they
// have versions, and so outlive the lease. They take up to half of the pool.
class Recent final : public cache::Pool::Tenant {
 public:
  explicit Recent(cache::Pool& pool) : pool_(pool) {}
  ~Recent() override { pool_.charge(bytes_, 0); }

  // It may join several.
  std::optional<Piece> find(const PieceId& wanted);
  void add(Piece piece);
  void shed(uint64_t bytes) override;

 private:
  using Pieces = std::list<Piece>;

  // Least recently used first.
  Pieces pieces_;
  std::multimap<StripeId, Pieces::iterator> byStripe_;
  cache::Pool& pool_;
  uint64_t bytes_ = 0;
};

}  // namespace abacus::nearby
