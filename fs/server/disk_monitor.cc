#include "fs/server/disk_monitor.h"

#include "rpc/task/log.h"

namespace abacus {
namespace {

// Stalls are counted in ticks, so that a process that was paused does not blame its disk.
constexpr Duration kDiskTick = 500ms;
// A stall is reported first, so that the manager knows the cause by the time the server leaves.
// The disk then has as long as a server that is silent.
constexpr int kTicksToReport = 4s / kDiskTick;
constexpr int kTicksToLeave = catalog::kLeaseTime / kDiskTick;

}  // namespace

DiskMonitor::DiskMonitor(WatchedDisk& disk, ManagerSession& session, store::Store& store,
                         bool indispensable)
    : disk_(disk), session_(session), store_(store), indispensable_(indispensable) {
  tasks_.spawnUncharged(watch());
}

void DiskMonitor::addTo(catalog::ServerReport& report) const {
  if (trouble_) report.trouble = trouble_;
  report.outOfSpace = fullness_ == store::Fullness::kExhausted;
}

Task<> DiskMonitor::watch() {
  TaskGroup probing;
  TaskGroup reporting;
  for (;;) {
    const int stalledTicks = disk_.countStalledTicks();
    if (probing.empty()) probing.spawn(disk_.probe());
    fullness_ = store_.fullness();
    const std::optional<Problem> found = diagnose(stalledTicks >= kTicksToReport);
    if (std::exchange(trouble_, found) != found) {
      if (found) logWarning("this server: ", found->cause, "; cure: ", found->cure);
      if (!found) logInfo("this server's disk is in order again");
      if (reporting.empty()) reporting.spawn(report());
    }
    setWithdrawn(stalledTicks >= kTicksToLeave && !indispensable_);
    co_await session_.clock().sleep(kDiskTick);
  }
}

void DiskMonitor::setWithdrawn(bool withdrawn) {
  if (withdrawn == session_.withdrawn()) return;
  session_.setWithdrawn(withdrawn);
  if (!withdrawn) return;
  logWarning("leaving the volume until the disk answers");
  // Calls that wait for the disk cannot be answered. Hanging up lets their callers go on.
  session_.endpoint().hangUp("the server's disk does not answer");
}

// If this fails, the next heartbeat has the report.
Task<> DiskMonitor::report() { (void)co_await session_.reportNow(); }

std::optional<Problem> DiskMonitor::diagnose(bool stalled) const {
  const bool exhausted = fullness_ == store::Fullness::kExhausted;
  const char* waits = indispensable_ ? ", and it holds the catalog, so all changes wait" : "";
  if (stalled && exhausted) {
    return Problem{concat("its disk is full and does not answer", waits),
                   "delete something else from that disk, and thaw it if it is frozen; the server "
                   "then goes on by itself"};
  }
  if (stalled) {
    return Problem{concat("its disk does not answer", waits),
                   "thaw its filesystem with 'fsfreeze --unfreeze', or mend the disk; the server "
                   "then goes on by itself"};
  }
  if (fullness_ == store::Fullness::kRoomy) return std::nullopt;
  const bool manages = indispensable_ || (session_.server() != ServerId{} &&
                                          session_.server() == session_.map().manager);
  return Problem{concat("its disk is full, so writes to it give ENOSPC",
                        exhausted && manages ? ", and so does making files" : ""),
                 "delete files from the volume, or something else from that disk; the server then "
                 "goes on by itself"};
}

}  // namespace abacus
