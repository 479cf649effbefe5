#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "runtime/explanation.h"
#include "volume/cache_report.h"
#include "volume/map.h"

namespace abacus {

// Paths are from the volume's root, and are bytes that need not be text.
struct ObjectReport {
  std::string path;
  std::string kind;
  // The address of the server that it runs on, or empty on the client.
  std::string host;
  bool pinned = false;
  // The sizes of the requests that it was given and of its replies.
  uint64_t bytesIn = 0;
  uint64_t bytesOut = 0;
  uint64_t cpuNs = 0;
  // Time during which a caller was blocked on it.
  uint64_t stallNs = 0;
  uint64_t memoryBytes = 0;
  // Why no server will take it, if that is so.
  std::string refusal;
  // The same for all objects of one stack, which are listed together from the top.
  uint64_t stack = 0;
  uint64_t calls = 0;
  // Both ways between it and the stores or the catalog.
  uint64_t anchoredBytes = 0;
  // Of a nearby object: its file's recent reads.
  std::optional<ReadSources> read;
};

struct MigrationReport {
  std::string path;
  std::string kind;
  // Where it went, as in ObjectReport.
  std::string host;
  std::string reason;
  int64_t wallNs = 0;
};

// A client's local log. The counts are since it was opened.
struct LogReport {
  std::string directory;
  // False while its disk is full, frozen, failed or deleted, and syncs go to the servers.
  bool usable = false;
  // What has been synced, and is on no disk but the log's.
  uint64_t waitingFiles = 0;
  uint64_t waitingBytes = 0;
  // Syncs that the log answered, and syncs of unwritten changes that it left to the servers.
  uint64_t loggedSyncs = 0;
  uint64_t passedSyncs = 0;
  uint64_t replayedFiles = 0;
  uint64_t conflicts = 0;
};

struct ClientReport {
  SessionId session{};
  // Such as the machine and the mountpoint. Empty if it did not answer.
  std::string name;
  std::vector<ObjectReport> objects;
  // The most recent, oldest first.
  std::vector<MigrationReport> migrations;
  // How many objects have moved since it began.
  uint64_t migrationCount = 0;
  std::optional<LogReport> log;
  std::optional<CacheReport> caches;
};

struct StackReport {
  std::string path;
  Explanation explanation;
  // As in ObjectReport.
  std::optional<ReadSources> read;
};

// What one mount knows of the volume and of its own objects.
struct StatusReport {
  // healthy, degraded, rebuilding or unavailable.
  std::string health;
  std::string manager;
  // The process that serves the mount.
  int32_t pid = 0;
  VolumeMap map;
  ClientReport own;
  // These two only when asked for.
  std::vector<ClientReport> others;
  std::vector<StackReport> stacks;
  // Why `health` is not healthy, and any trouble with the client's copies, which leaves it so.
  std::vector<Problem> problems;
};

}  // namespace abacus
