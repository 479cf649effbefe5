#include "fs/server/disk_set.h"

#include <sys/stat.h>

#include <algorithm>
#include <filesystem>

#include "fs/server/extra_disk.h"
#include "fs/store/blocks.h"
#include "rpc/task/log.h"
#include "volume/health.h"

namespace abacus {
namespace {

constexpr Duration kFirstProbePatience = 4s;
constexpr Duration kDiskRoomPause = 1s;
constexpr Duration kReplacementPause = 1s;

std::string fingerprintOf(const std::string& path) { return concat(store::checksumOf(path)); }

// With symbolic links followed as far as the path exists, and a slash at the end.
std::string resolvedDirectory(const std::string& path) {
  std::error_code failure;
  const std::filesystem::path found = std::filesystem::weakly_canonical(path, failure);
  return ((failure ? std::filesystem::path(path) : found) / "").string();
}

// Of the filesystem that has the path, or would have it.
dev_t deviceOf(const std::string& path) {
  struct stat status {};
  if (stat(path.c_str(), &status) == 0 || path == "/") return status.st_dev;
  return deviceOf(parentDirectory(path));
}

Problem problemWithDisk(const Error& why) {
  Problem stated = problemIn(why);
  if (stated.cause != why.describe()) return stated;
  return {why.describe(),
          "mount or mend the disk and restart the server, or put an empty directory in its place"};
}

Task<Status> probeOnce(Disk& disk) {
  co_await disk.probe();
  co_return Done{};
}

}  // namespace

std::string diskPathOf(const std::string& given) {
  std::error_code failure;
  std::filesystem::path tidy;
  // ".." stays, since it may follow a symbolic link.
  for (const std::filesystem::path& part : std::filesystem::absolute(given, failure)) {
    if (!part.empty() && part != ".") tidy /= part;
  }
  return failure ? given : tidy.string();
}

DiskSet::Entry::Entry(SystemLoop& loop, DiskConfig given)
    : config(std::move(given)),
      directory(config.path),
      disk(loop, directory.dataPath()),
      setAside(loop, config.path) {
  disk.containFailures();
}

Status DiskSet::open(const DiskConfig& own, const std::vector<DiskConfig>& disks,
                     const std::vector<std::string>& known) {
  for (const DiskConfig& each : disks) entries_.emplace_back(loop_, each);
  TRY(checkApart(own.path));
  for (Entry& entry : entries_) {
    const std::string& path = entry.config.path;
    entry.known = std::count(known.begin(), known.end(), fingerprintOf(path)) != 0;
    const Status opened = entry.directory.open(volumeId_);
    if (!opened && DiskDirectory::isMistake(opened.error())) return opened.error();
    if (!opened) entry.fault = opened.error();
    if (opened && entry.known && entry.directory.kind() == DiskDirectory::Kind::kMissing)
      entry.fault = Error{ENOENT, concat(path, " is missing")};
  }
  TRY(checkNoCopies(own));
  warnOfSharedFilesystems(own.path);
  return Done{};
}

Status DiskSet::checkApart(const std::string& own) const {
  // Each directory as it was named, and as it is.
  std::vector<std::pair<std::string, std::string>> earlier{{own, resolvedDirectory(own)}};
  for (const Entry& entry : entries_) {
    const std::string& path = entry.config.path;
    const std::string real = resolvedDirectory(path);
    for (const auto& [otherPath, otherReal] : earlier) {
      std::error_code ignored;
      if (real == otherReal || std::filesystem::equivalent(path, otherPath, ignored)) {
        return Error{EINVAL, concat(path, " is named twice",
                                    path == otherPath ? "" : ", also as " + otherPath,
                                    "; name each disk once")};
      }
      const bool inside = real.starts_with(otherReal);
      if (!inside && !otherReal.starts_with(real)) continue;
      return Error{EINVAL,
                   concat(inside ? path : otherPath, " is inside ", inside ? otherPath : path,
                          "; give each disk a directory of its own")};
    }
    earlier.emplace_back(path, real);
  }
  return Done{};
}

// The manager tells a copy from its original by their addresses, and these would have the same.
Status DiskSet::checkNoCopies(const DiskConfig& own) const {
  std::map<uint64_t, std::string> paths{{own.diskId, own.path}};
  for (const Entry& entry : entries_) {
    if (entry.fault || entry.directory.diskId() == 0) continue;
    const auto [first, added] = paths.try_emplace(entry.directory.diskId(), entry.config.path);
    if (added) continue;
    return Error{EINVAL, concat(entry.config.path, " and ", first->second,
                                " are copies of one disk; name only the one that was last in use")};
  }
  return Done{};
}

void DiskSet::warnOfSharedFilesystems(const std::string& own) const {
  std::map<dev_t, std::string> paths{{deviceOf(own), own}};
  for (const Entry& entry : entries_) {
    if (entry.fault) continue;
    const auto [first, added] = paths.try_emplace(deviceOf(entry.config.path), entry.config.path);
    if (added) continue;
    logWarning(entry.config.path, " is on the same filesystem as ", first->second,
               ", so they fail together, and each counts all of its room unless given a size");
  }
}

std::vector<std::string> DiskSet::fingerprints() const {
  std::vector<std::string> all;
  for (const Entry& entry : entries_) {
    if (entry.known || entry.directory.diskId() != 0)
      all.push_back(fingerprintOf(entry.config.path));
  }
  return all;
}

Status DiskSet::checkFormat(const VolumeMap& map) const {
  if (entries_.empty() || map.hasGroups()) return Done{};
  return Error{ENOTSUP, concat("cannot use ", entries_.front().config.path,
                               ": the volume has format 1, in which a server has one disk; leave ",
                               "out --disk until 'abacus upgrade' has been run")};
}

// Only a volume that has groups makes such disks, so no older manager will hear of them. It would
// take each for a replacement of the server's own directory.
void DiskSet::start(Server& server) {
  for (Entry& entry : entries_) {
    if (entry.fault || entry.directory.kind() == DiskDirectory::Kind::kDisk) launch(server, entry);
  }
}

// A disk that has moved to another path must say so before a new one appears at its old path.
Task<Status> DiskSet::startRest(Server& server) {
  CO_TRY(checkFormat(server.session().map()));
  co_await untilSettled();
  for (Entry& entry : entries_) {
    if (!entry.started) launch(server, entry);
  }
  co_await untilSettled();
  co_return Done{};
}

void DiskSet::stop() {
  tasks_.cancel();
  for (Entry& entry : entries_) entry.started = entry.awaited = false;
}

void DiskSet::launch(Server& server, Entry& entry) {
  entry.started = entry.awaited = true;
  tasks_.spawnUncharged(keep(server, entry));
}

Task<> DiskSet::keep(Server& server, Entry& entry) {
  co_await serveWhilePossible(server, entry);
  entry.directory.release();
  co_await awaitReplacement(server, entry);
}

// On another thread, since a look at a disk that is failing may not return.
Task<bool> DiskSet::isEmptyDirectory(std::string path) {
  const auto empty = std::make_shared<bool>();
  const std::function<void()> look = [empty, path] {
    std::error_code failure;
    *empty =
        std::filesystem::is_directory(path, failure) && std::filesystem::is_empty(path, failure);
  };
  co_await lookers_.run(look);
  co_return *empty;
}

// An empty directory at the path is a new disk. A disk that has failed is not tried again, since
// the kernel may have dropped writes that it would still show.
Task<> DiskSet::awaitReplacement(Server& server, Entry& entry) {
  for (bool replaced = false; !replaced;) {
    co_await loop_.sleep(kReplacementPause);
    replaced = co_await isEmptyDirectory(entry.config.path) && server.session().map().hasGroups();
  }
  const auto old = std::find_if(entries_.begin(), entries_.end(),
                                [&entry](const Entry& each) { return &each == &entry; });
  replaced_.splice(replaced_.end(), entries_, old);
  Entry& fresh = entries_.emplace_back(loop_, entry.config);
  fresh.known = true;
  logInfo("disk ", fresh.config.path, " has been replaced");
  launch(server, fresh);
}

Task<> DiskSet::serveWhilePossible(Server& server, Entry& entry) {
  if (entry.fault) co_return leaveOut(server, entry, problemWithDisk(*entry.fault));
  // Opening a frozen disk would stop the loop, and with it the other disks.
  if (!co_await within(loop_, kFirstProbePatience, probeOnce(entry.disk))) {
    const Problem frozen{
        "its disk does not answer",
        "thaw its filesystem with 'fsfreeze --unfreeze', or mend the disk; it then "
        "joins by itself"};
    leaveOut(server, entry, frozen);
    co_await entry.disk.probe();
  }
  const Problem full{"its disk is too full to be opened",
                     "delete something else from that disk; it then joins by itself"};
  for (;;) {
    const Status ended = co_await serve(server, entry);
    if (ended) continue;
    if (ended.code() != ENOSPC) co_return leaveOut(server, entry, problemWithDisk(ended.error()));
    leaveOut(server, entry, full);
    co_await loop_.sleep(kDiskRoomPause);
  }
}

// Returns when the disk is out of the server again: with success if that was to set its store
// aside.
Task<Status> DiskSet::serve(Server& server, Entry& entry) {
  DiskDirectory& directory = entry.directory;
  const std::function<Status()> renew = [&directory] { return directory.renew(); };
  Result<ExtraDisk*> added = Error{};
  {
    // Opening an index blocks, so the loop gets a turn between one disk and the next.
    const auto turn = co_await opening_.acquire();
    co_await loop_.sleep(1ms);
    if (directory.diskId() == 0) CO_TRY(directory.create(volumeId_));
    CO_TRY(entry.setAside.resume(directory.diskId(), renew));
    entry.config.diskId = directory.diskId();
    added = server.addDisk(entry.disk, entry.config);
  }
  Error why;
  if (added) {
    why = co_await whileFit(entry, **added);
    if (why.code == kStoreDamaged) co_await (*added)->stop();
    server.removeDisk(**added);
  } else {
    why = added.error();
  }
  if (why.code != kStoreDamaged) co_return why;
  co_return entry.setAside.add(directory.diskId(), why, renew);
}

Task<Error> DiskSet::whileFit(Entry& entry, ExtraDisk& disk) {
  CO_TRY(co_await disk.untilJoined());
  noteSettled(entry);
  TaskGroup deleting;
  deleting.spawn(entry.setAside.deleteWhenSafe(disk.session()));
  for (;;) {
    const std::optional<Error> why = co_await within(loop_, kReplacementPause, disk.untilUnfit());
    if (why) co_return *why;
    const std::optional<Error> failure = entry.disk.failure();
    if (!failure) continue;
    if (co_await isEmptyDirectory(entry.config.path)) co_return *failure;
  }
}

void DiskSet::leaveOut(Server& server, Entry& entry, const Problem& why) {
  server.noteAbsent(entry.config.path, why);
  noteSettled(entry);
}

void DiskSet::noteSettled(Entry& entry) {
  entry.awaited = false;
  settled_.wakeAll();
}

Task<> DiskSet::untilSettled() {
  while (std::any_of(entries_.begin(), entries_.end(), std::mem_fn(&Entry::awaited)))
    co_await settled_.wait();
}

}  // namespace abacus
