#pragma once

#include "fs/server/repairer.h"

namespace abacus {

constexpr Duration kDefaultScrubPeriod = 7 * 24h;

struct ScrubRecord {
  // By the wall clock: when the latest scrub began, and when one last read the whole store.
  int64_t beganAt = 0;
  int64_t finishedAt = 0;
  // While a scrub is under way: the last stripe that it has read, and how much it has read in all.
  std::optional<store::StripeId> after;
  uint64_t units = 0;
  uint64_t bytes = 0;
};

// Reads every unit of one store, over and over, and has those that fail their checksums repaired.
// Each scrub is paced to end within `period`, and goes on after a restart from where it was.
class Scrubber {
 public:
  // `name` is what the log calls the disk.
  Scrubber(ManagerSession& session, store::Store& store, raid::Repairer& repairer, Duration period,
           std::string name);

  // Saves its place, which is durable after the index's next sync.
  void stop();

 private:
  Task<> keepScrubbing();
  Task<Status> scrubToTheEnd();
  Duration pauseAfter(const store::Scrubbed& step, Duration took) const;
  Duration sinceBegun() const;
  void save();

  ManagerSession& session_;
  Clock& clock_;
  store::Store& store_;
  raid::Repairer& repairer_;
  const Duration period_;
  const std::string name_;
  ScrubRecord record_;
  TaskGroup tasks_;
};

}  // namespace abacus
