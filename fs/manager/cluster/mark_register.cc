#include "fs/manager/cluster/mark_register.h"

#include "fs/manager/records.h"
#include "rpc/task/text.h"
#include "volume/health.h"

namespace abacus::catalog {
namespace {

// However busy the volume is, the marks cost the catalog one flush in this time.
constexpr Duration kRaisePause = 500ms;

constexpr std::string_view kRestoreCure =
    "stop the manager and put back the newest copy of its directory. If there is none, accept the "
    "loss: run 'abacus catalog restore DIR' on it, start it, and run 'abacus check --repair' "
    "before using the volume";

Error oldCatalog(const ServerReport* witness) {
  const std::string who = witness != nullptr ? "server " + witness->address : "a server";
  return asError(kOldCatalog,
                 {concat("the manager's catalog is an old copy: ", who, " has seen a later one"),
                  concat(kRestoreCure, " (with etcd, first stop every candidate and delete the ",
                         "volume's keys)")});
}

// A manager without etcd has the only catalog, so its directory must not be given up.
Error oldDisk(const ServerReport& server, bool hasOnlyCatalog) {
  constexpr std::string_view kReplaceCure =
      "put back the newest copy of its directory. If there is none, move the directory aside and "
      "serve an empty one at the same address with --join and --credential; its data is then "
      "rebuilt from the other servers";
  if (server.extra) {
    return asError(
        kDiskRefused,
        {concat(server.path, " is an old copy, from before that disk's latest writes or session"),
         "put back the newest copy, or else put an empty directory in its place, and restart the "
         "server"});
  }
  return asError(kDiskRefused,
                 {concat("the directory served at ", server.address,
                         " is an old copy, from before that server's latest writes or session"),
                  std::string(hasOnlyCatalog ? kRestoreCure : kReplaceCure)});
}

}  // namespace

Status MarkRegister::start() {
  const auto disproof = TRY(load<CatalogMark>(index_, makeKey(kOutdatedKey)));
  if (disproof && disproof->restoration == map_.restoration) return oldCatalog(nullptr);
  bool sound = true;
  TRY(index_.scan(makeKey(kMarksKey), "", [&](std::string_view key, std::string_view value) {
    const Result<Marks> marks = decodeRecord<Marks>(value);
    sound = marks.ok();
    if (sound && marks->catalog.restoration == map_.restoration)
      disks_[keyNumber(key, 0)].saved = *marks;
    return sound;
  }));
  if (!sound) return Error{EIO, "the catalog's record of a server's disk is damaged"};
  tasks_.spawnUncharged(keepRaising());
  return Done{};
}

Status MarkRegister::check(const ServerReport& server, bool managing) {
  if (!server.marks) return Done{};
  const auto found = disks_.find(server.diskId);
  const Marks saved = found != disks_.end() ? found->second.saved : Marks{};
  const CatalogMark& remembered = server.marks->catalog;
  if (remembered.restoration == map_.restoration && remembered.count > saved.catalog.count) {
    Batch batch;
    batch.put(makeKey(kOutdatedKey), encodeRecord(remembered));
    index_.write(batch);
    return oldCatalog(&server);
  }
  if (server.marks->disk < saved.disk) return oldDisk(server, managing && !server.candidate);
  return Done{};
}

// The DiskMark in an Attach is not saved: a server that has just started may have read it from a
// write that is not durable yet.
CatalogMark MarkRegister::admit(const ServerReport& server) {
  if (!server.marks) return {};
  Entry& entry = disks_[server.diskId];
  entry.admitted = true;
  ++entry.saved.catalog.count;
  save(server.diskId, entry);
  return entry.saved.catalog;
}

void MarkRegister::noteReport(const ServerReport& server) {
  const auto found = disks_.find(server.diskId);
  if (!server.marks || found == disks_.end() || server.marks->disk <= found->second.saved.disk)
    return;
  found->second.saved.disk = server.marks->disk;
  save(server.diskId, found->second);
  noteChange();
}

void MarkRegister::noteChange() {
  if (!std::exchange(changed_, true)) change_.wakeAll();
}

void MarkRegister::save(uint64_t diskId, Entry& entry) {
  entry.saved.catalog.restoration = map_.restoration;
  Batch batch;
  batch.put(makeKey(kMarksKey, diskId), encodeRecord(entry.saved));
  index_.write(batch);
}

Task<> MarkRegister::raise() {
  if (!std::exchange(changed_, false)) co_return;
  std::map<uint64_t, CatalogMark> raised;
  for (auto& [diskId, entry] : disks_) {
    if (!entry.admitted) continue;
    ++entry.saved.catalog.count;
    save(diskId, entry);
    raised[diskId] = entry.saved.catalog;
  }
  co_await index_.sync();
  for (const auto& [diskId, mark] : raised) tell_(diskId, mark);
}

Task<> MarkRegister::keepRaising() {
  for (;; co_await clock_.sleep(kRaisePause)) {
    while (!changed_) co_await change_.wait();
    co_await raise();
  }
}

}  // namespace abacus::catalog
