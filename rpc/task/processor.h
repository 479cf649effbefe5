#pragma once

namespace abacus {

// How quickly a node's one thread of tasks gets work done.
struct ProcessorLoad {
  // The speed of one of its cores, as a multiple of a reference core's.
  double speed = 1;
  // Elapsed time over CPU time. It rises above 1 when other processes compete for the core.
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
