#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "tests/sim/world.h"

namespace abacus::sim {

// How often each thing happened in a run, to show that the run tested something.
using Counts = std::map<std::string, uint64_t>;

// Does one random thing at a time to a volume's machines.
class Faults {
 public:
  struct Targets {
    std::vector<std::string> servers;
    std::vector<std::string> clients;
    // Each does nothing if the process is already in that state.
    std::function<void(const std::string&)> start;
    std::function<void(const std::string&)> kill;
  };

  // Chooses which kinds this run has, since a few at a time reach deeper than all at once.
  Faults(World& world, Targets targets, Counts& counts);

  // Call it between runs of the world, not from a task.
  void strike();
  // Undoes all but damage, clock skew and the loss of hole punching, and starts every process.
  void heal();
  // Flips a bit in a server's extent files, or spoils a block in its index.
  void damage(const std::string& server);

  bool fillsDisks() const;

  bool mayDamage = false;

 private:
  enum class Kind : uint8_t;

  const std::string& pick(const std::vector<std::string>& names);
  void cutPower(const std::string& name);
  void apply(Kind kind);

  World& world_;
  Targets targets_;
  Counts& counts_;
  std::vector<std::string> everyone_;
  std::vector<Kind> kinds_;
};

}  // namespace abacus::sim
