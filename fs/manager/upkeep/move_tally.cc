#include "fs/manager/upkeep/move_tally.h"

#include <algorithm>

namespace abacus::upkeep {

MoveTally::Share::Share(MoveTally& tally, MoveProgress work)
    : progress(std::move(work)), tally_(tally) {
  tally_.shares_.push_back(this);
  tally_.publish();
}

MoveTally::Share::~Share() {
  std::erase(tally_.shares_, this);
  tally_.publish();
}

void MoveTally::setStuck(const MoveProgress& ended) {
  stuck_ = {.stuckFiles = ended.stuckFiles, .obstacle = ended.obstacle};
  publish();
}

void MoveTally::publish() {
  MoveProgress total = stuck_;
  for (const Share* share : shares_) {
    const MoveProgress& part = share->progress;
    total.reason = std::max(total.reason, part.reason);
    total.files += part.files;
    total.filesDone += std::min(part.filesDone, part.files);
    total.bytes += part.bytes;
    total.bytesDone += std::min(part.bytesDone, part.bytes);
  }
  sessions_.members().setMoves(total);
}

}  // namespace abacus::upkeep
