#pragma once

#include "objects/raid/stripe_read.h"

namespace abacus::raid {

// One round of prepares, sent to a stripe's stores at once.
class Ballot {
 public:
  struct Vote {
    size_t unit = 0;
    ServerId server{};
    SessionId session{};
    // Nothing if the store has not answered.
    std::optional<Result<store::Prepare::Reply>> answer;
    Duration took{};
  };

  Ballot(Peers& peers, const Layout& layout);

  void ask(size_t unit, const store::Prepare& request);
  // Waits for every store that still has its session. If `impatient`, it gives up on stores that
  // are far behind all the others, and returns false.
  Task<bool> untilCounted(bool impatient);
  const std::vector<Vote>& votes() const { return votes_; }

 private:
  Task<> collect(Vote& vote, Answer<store::Prepare> call);
  bool isFarBehind(Duration took, Duration least, const Vote* except) const;
  void noteSpeeds() const;

  Peers& peers_;
  const size_t parityUnits_;
  const Instant began_;
  std::vector<Vote> votes_;
  size_t unanswered_ = 0;
  WaitList answered_;
  TaskGroup calls_;
};

}  // namespace abacus::raid
