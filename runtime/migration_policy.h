#pragma once

#include <optional>
#include <string>

#include "runtime/model.h"

namespace abacus {

// Decides when one stack moves, or where the new stacks of one family start. The model says where
// recent work would have gone best. This adds time: how long an advantage has lasted, how much work
// is left, and what came of earlier moves.
class MigrationPolicy {
 public:
  struct Case {
    Instant now;
    CutRange range;
    // As for choose().
    std::span<const Conditions> candidates;
    // What is left of the stack's work in terms of Load::done, if its opener said.
    std::optional<double> workLeft;
  };

  struct Order {
    Choice choice;
    std::string reason;
  };

  // The objects above `workLevel` turn a stream into another, so their calls measure no work.
  explicit MigrationPolicy(size_t workLevel) : workLevel_(workLevel) {}

  // Takes what the stack has done since the last review.
  std::optional<Order> review(const Work& latest, const Case& given);
  // The last order has been carried out, or has failed.
  void noteMoved(Instant now);
  void noteFailed(Instant now);
  // The stack is elsewhere for some other reason, so what was learnt of it no longer holds.
  void forget(Instant now);

  // The stack's recent work, with older work faded out. It has no loads before the first review.
  const Work& recent() const { return recent_; }
  // The share of its time that the stack saves by being where it is, or by the last order.
  double gain() const { return gain_; }
  // Why the stack is where it is.
  std::string reasoning(Instant now) const;
  uint64_t undone() const { return undone_; }

 private:
  // A move whose effect is being measured, so that it can be undone if it did not pay.
  struct Trial {
    size_t from = 0;
    size_t to = 0;
    // The time that a unit of work took before the move, how many calls that was measured over, and
    // what share of that time the model predicted for after it.
    double before = 0;
    double calls = 0;
    double predicted = 0;

    bool changing = false;
    Duration warmUp{};
    Instant warmAt = kNever;
    Work after;
  };

  // What a trial showed: the stack did better at the cut `winner` than at `loser`. It overrules the
  // model until the model's view of the two shifts, the kind of work changes, or it expires.
  struct Lesson {
    size_t winner = 0;
    size_t loser = 0;
    // The predicted cost at `loser` over that at `winner`.
    double ratio = 0;
    bool changing = false;
    bool rivals = false;
    Instant until;
  };

  enum class Finding : uint8_t { kBest, kWeighing, kHeld, kResting, kNearlyDone };

  size_t measuredLevel(size_t from, size_t to) const;
  std::optional<Order> conclude(const Case& given);
  bool goesFurther(const Case& given) const;
  CutRange afterLesson(const Case& given);
  bool worthMoving(const Choice& best, double saved, const Case& given);
  void rest(Instant now);

  size_t workLevel_;
  Work recent_;
  Instant reviewedAt_;
  double gain_ = 0;

  // Since another cut began to look better: the work, and the time that it would have saved.
  Work evidence_;
  double regretSeconds_ = 0;
  int sightings_ = 0;
  bool outwards_ = false;

  std::optional<Trial> trial_;
  std::optional<Lesson> lesson_;
  Instant movedAt_;
  Instant rehostedAt_ = Instant::min();
  Duration rest_{};
  uint64_t undone_ = 0;
  Finding finding_ = Finding::kBest;
  std::string lastOutcome_;
};

}  // namespace abacus
