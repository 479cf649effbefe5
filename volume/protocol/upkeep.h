#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "rpc/task/result.h"
#include "volume/inode.h"

// What a command asks of the manager, through a mount. Each is safe to repeat.
namespace abacus::upkeep {

// Sets a file's template, and returns once its layout has that shape. If that fails, the template
// goes back to the shape that the file has. EHOSTUNREACH if too few servers can take it.
struct Convert {
  static constexpr std::string_view kName = "upkeep.convert";
  using Reply = Done;
  InodeId inode{};
  Template stack;
};

enum class ServerAction : uint8_t { kDrain, kUndrain, kRemove };
constexpr ServerAction lastOf(ServerAction) { return ServerAction::kRemove; }

// Starts the work. The map shows how it goes.
struct ChangeServer {
  static constexpr std::string_view kName = "upkeep.change-server";
  using Reply = ServerId;
  std::string address;
  ServerAction action{};
  // One of the server's directories, or empty for all of them.
  std::string disk;
};

// Turns on the newest format, and gives the one that the volume had. EBUSY, with their names, if
// some nodes cannot use it.
struct Upgrade {
  static constexpr std::string_view kName = "upkeep.upgrade";
  using Reply = uint32_t;
};

// In rising order of harm.
enum class Condition : uint8_t {
  kSound,
  kRepaired,
  // Short of redundancy, because a server is down or has yet to catch up.
  kDegraded,
  // Units fail their checksums or parity, and the others can put that right.
  kDamaged,
  // Too many of its servers are down to read it.
  kUnavailable,
  // Its names, link count or record contradict the rest of the namespace.
  kInconsistent,
  // Some of its bytes give EIO.
  kLost,
};
constexpr Condition lastOf(Condition) { return Condition::kLost; }
constexpr size_t kConditions = 7;

struct Finding {
  Condition condition{};
  InodeId inode{};
  // From the volume's root. Empty if it has no name.
  std::string path;
  std::string detail;
};

// A CheckReport encodes to less than this.
constexpr size_t kMaxCheckReportBytes = 16000;

struct CheckReport {
  uint64_t id = 0;
  bool finished = false;
  uint64_t bytes = 0;
  uint64_t bytesDone = 0;
  uint64_t files = 0;
  uint64_t filesDone = 0;
  // The rest is filled in at the end. How many there are of each Condition.
  std::vector<uint64_t> counts;
  // A page of the worst, worst first. An empty one is the last.
  std::vector<Finding> findings;
};

// With an `id` of 0, starts a check of the whole volume. Otherwise reports on that one, after a
// moment. A check that nobody asks about is given up. ESTALE if the manager has restarted.
struct Check {
  static constexpr std::string_view kName = "upkeep.check";
  using Reply = CheckReport;
  uint64_t id = 0;
  bool repair = false;
  // How many findings the caller has had.
  uint64_t findingsSeen = 0;
};

}  // namespace abacus::upkeep
