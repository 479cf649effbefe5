#pragma once

namespace abacus {

// How quickly a node's one thread of tasks gets work done.
struct ProcessorLoad {
  // Of one core, against a reference core.
  double speed = 1;
  // The time that its work takes over the CPU time that it gets, which other processes raise.
  double stretch = 1;
  // The most of a core that it may use.
  double quota = 1;
  // The share of the time that it has spent on tasks lately.
  double busy = 0;
};

class Processor {
 public:
  virtual ~Processor() = default;
  virtual ProcessorLoad load() = 0;
};

}  // namespace abacus
