#pragma once

#include <list>

#include "fs/server/disk_directory.h"
#include "fs/server/server.h"
#include "fs/server/set_aside.h"
#include "rpc/system/system_disk.h"

namespace abacus {

constexpr size_t kMostExtraDisks = 255;

// The path by which the volume knows a directory: absolute and tidy, with its symbolic links kept.
std::string diskPathOf(const std::string& given);

// The --disk directories of one `abacus serve`. It checks them, makes the new ones, and keeps each
// in the server for as long as it is fit. It must outlive the server.
class DiskSet {
 public:
  DiskSet(SystemLoop& loop, std::string volumeId)
      : loop_(loop), volumeId_(std::move(volumeId)), lookers_(loop, kMostExtraDisks) {}

  // Locks the directories, and changes nothing. Fails if one is the wrong directory to name, but
  // not if it is missing or unreadable. `own` is the server's directory, and `known` is what
  // fingerprints() gave when the server last ran.
  Status open(const DiskConfig& own, const std::vector<DiskConfig>& disks,
              const std::vector<std::string>& known);
  // Stands for the paths that hold a disk, or once did. A directory that is missing at one of those
  // is a disk that is missing, while at any other path it is made.
  std::vector<std::string> fingerprints() const;
  // Fails unless a volume with this map can take the disks.
  Status checkFormat(const VolumeMap& map) const;

  // Gives the server the disks that have been extra disks before. They need not wait for it to
  // join.
  void start(Server& server);
  // Gives it the rest, once it has joined. Returns when each disk has joined or been left out.
  Task<Status> startRest(Server& server);
  // Call it before the server is stopped.
  void stop();

 private:
  struct Entry {
    Entry(SystemLoop& loop, DiskConfig given);

    DiskConfig config;
    DiskDirectory directory;
    SystemDisk disk;
    SetAside setAside;
    bool known = false;
    // Why the directory cannot be used.
    std::optional<Error> fault;
    bool started = false;
    // It has been started, and has yet to join or be left out.
    bool awaited = false;
  };

  Status checkApart(const std::string& own) const;
  Status checkNoCopies(const DiskConfig& own) const;
  void warnOfSharedFilesystems(const std::string& own) const;
  void launch(Server& server, Entry& entry);
  Task<> keep(Server& server, Entry& entry);
  Task<> serveWhilePossible(Server& server, Entry& entry);
  Task<bool> isEmptyDirectory(std::string path);
  Task<> awaitReplacement(Server& server, Entry& entry);
  Task<Status> serve(Server& server, Entry& entry);
  Task<Error> whileFit(Entry& entry, ExtraDisk& disk);
  void leaveOut(Server& server, Entry& entry, const Problem& why);
  void noteSettled(Entry& entry);
  Task<> untilSettled();

  SystemLoop& loop_;
  const std::string volumeId_;
  std::list<Entry> entries_;
  // Those that another entry has replaced. Their threads may never return from a failed device.
  std::list<Entry> replaced_;
  Workers lookers_;
  Semaphore opening_;
  WaitList settled_;
  TaskGroup tasks_;
};

}  // namespace abacus
