#pragma once

#include <deque>
#include <vector>

#include "fs/manager/upkeep/parts.h"

namespace abacus::upkeep {

// Adds up the progress of all the moves under way, and publishes the sum in the volume's map.
class MoveTally {
 public:
  // One job's part of the sum, for as long as it exists. Call publish() after changing it.
  class Share {
   public:
    Share(MoveTally& tally, MoveProgress work);
    Share(const Share&) = delete;
    Share& operator=(const Share&) = delete;
    ~Share();

    MoveProgress progress;

   private:
    MoveTally& tally_;
  };

  MoveTally(Clock& clock, catalog::Sessions& sessions) : clock_(clock), sessions_(sessions) {}

  void publish();
  // Shows the files that `ended` could not move, and why, until the next call.
  void setStuck(const MoveProgress& ended);
  void setStalled(uint64_t places) {
    if (std::exchange(stalledPlaces_, places) != places) publish();
  }
  bool anyStuck() const { return stuck_.stuckFiles != 0; }

 private:
  struct Sample {
    Instant at;
    uint64_t bytesDone = 0;
  };

  uint64_t estimateSecondsLeft(const MoveProgress& total);

  Clock& clock_;
  // The recent past of the work under way, oldest first.
  std::deque<Sample> samples_;
  catalog::Sessions& sessions_;
  std::vector<const Share*> shares_;
  MoveProgress stuck_;
  uint64_t stalledPlaces_ = 0;
};

}  // namespace abacus::upkeep
