#pragma once

#include <ctime>
#include <memory>
#include <string>
#include <string_view>

#include "objects/plugin/installed.h"
#include "rpc/system/loop.h"
#include "rpc/system/os.h"
#include "rpc/task/bytes.h"

namespace abacus::plugin {

constexpr uint64_t kMostOutputBytes = 128 * kMiB;
constexpr uint64_t kMostCheckpointBytes = 256 * kKiB;

struct Limits {
  uint64_t memoryBytes = 512 * kMiB;
  Duration cpuPerCall = 10s;
};

// One confined process that runs one plug-in. Nothing that it does can block the loop or make this
// process use unbounded memory. Destroying this kills it.
class Sandbox {
 public:
  // See wire.h.
  struct Reply {
    uint64_t number = 0;
    std::string first;
    std::string second;
  };

  // `program` is abacus-sandbox. `reapers` gets the task that waits for the process to be gone.
  static Result<std::unique_ptr<Sandbox>> start(SystemLoop& loop, TaskGroup& reapers,
                                                const std::string& program, const Installed& plugin,
                                                Limits limits);
  ~Sandbox();

  // The process's CPU time goes on the caller's account. After a failure or a cancellation the
  // sandbox is of no more use. The error says what the plug-in did.
  Task<Result<Reply>> exchange(uint64_t number, std::string_view first, std::string_view second);
  uint64_t residentBytes() const;

 private:
  Sandbox(SystemLoop& loop, TaskGroup& reapers, Limits limits)
      : loop_(loop), reapers_(reapers), limits_(limits) {}

  Task<Result<Reply>> converse(uint64_t number, std::string_view first, std::string_view second);
  // These two return false if the process has hung up.
  Task<bool> send(std::string_view bytes);
  Task<bool> receive(char* target, size_t size);
  Task<Error> causeOfDeath();
  Duration cpuTime();

  SystemLoop& loop_;
  TaskGroup& reapers_;
  const Limits limits_;
  pid_t pid_ = 0;
  Descriptor process_;
  Descriptor log_;
  Descriptor socket_;
  std::unique_ptr<SystemLoop::Watch> watch_;
  Duration cpu_{};
};

}  // namespace abacus::plugin
