#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "rpc/system/os.h"
#include "rpc/task/clock.h"

namespace abacus::tools {

// A file that names a running process. The process holds a lock on it, so a file left by a crash is
// never believed. The first line is the pid, and the second what the process announced: its address
// or mountpoint.
class PidFile {
 public:
  // Opening and closing the file elsewhere in this process would end the claim.
  static Result<PidFile> claim(const std::string& path);
  // What the latest holder announced, whether or not it still runs. Empty if nothing.
  static std::string announcement(const std::string& path);

  Status announce(const std::string& line) const;

 private:
  PidFile(std::string path, Descriptor file) : path_(std::move(path)), file_(std::move(file)) {}

  std::string path_;
  Descriptor file_;
};

// One process, which is never mistaken for a later one with the same pid.
class Process {
 public:
  static std::optional<Process> withPid(pid_t pid);
  static std::optional<Process> holding(const std::string& pidFile);

  pid_t pid() const { return pid_; }
  bool endsWithin(Duration most) const;
  // Sends SIGTERM, and SIGKILL after `patience`. False if the process had to be killed.
  Result<bool> stop(Duration patience) const;

 private:
  Process(pid_t pid, Descriptor handle) : pid_(pid), handle_(std::move(handle)) {}

  pid_t pid_;
  Descriptor handle_;
};

// Starts a program in a session of its own, with both its outputs on `output`.
Result<pid_t> spawnDetached(const std::vector<std::string>& arguments, int output);
// The last line in an open file, or empty.
std::string lastLineOf(int file);

// Sets up the allocator and the limits for a process that moves data.
void prepareForService();

}  // namespace abacus::tools
