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
  total.stalledPlaces = stalledPlaces_;
  for (const Share* share : shares_) {
    const MoveProgress& part = share->progress;
    total.reason = std::max(total.reason, part.reason);
    total.files += part.files;
    total.filesDone += std::min(part.filesDone, part.files);
    total.bytes += part.bytes;
    total.bytesDone += std::min(part.bytesDone, part.bytes);
    total.groups += part.groups;
    total.groupsDone += part.groupsDone;
  }
  total.secondsLeft = estimateSecondsLeft(total);
  sessions_.members().setMoves(total);
}

// By the pace of about the last minute.
uint64_t MoveTally::estimateSecondsLeft(const MoveProgress& total) {
  const Instant now = clock_.now();
  if (shares_.empty() || (!samples_.empty() && total.bytesDone < samples_.back().bytesDone))
    samples_.clear();
  if (shares_.empty()) return 0;
  if (samples_.empty() || now >= samples_.back().at + 1s)
    samples_.push_back({now, total.bytesDone});
  while (samples_.front().at + 1min < now) samples_.pop_front();
  const Sample& first = samples_.front();
  if (total.bytesDone == first.bytesDone || now < first.at + 1s) return 0;
  const double pace =
      static_cast<double>(total.bytesDone - first.bytesDone) / seconds(now - first.at);
  return 1 + static_cast<uint64_t>(static_cast<double>(total.bytes - total.bytesDone) / pace);
}

}  // namespace abacus::upkeep
