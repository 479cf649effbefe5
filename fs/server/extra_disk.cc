#include "fs/server/extra_disk.h"

namespace abacus {

ExtraDisk::ExtraDisk(ManagerSession& own, Disk& disk, const ServerConfig& server, DiskConfig config,
                     const std::string& address)
    : own_(own),
      endpoint_(own.endpoint().environment()),
      session_(endpoint_, server.managers.empty() ? std::vector{address} : server.managers,
               [this] { return report(); }),
      engine_(session_),
      disk_(disk),
      parts_(engine_, disk_, server, std::move(config), address) {}

ExtraDisk::~ExtraDisk() {
  parts_.cancel();
  session_.stop();
  endpoint_.stop();
  engine_.stop();
}

Status ExtraDisk::start() {
  session_.recall(own_.memory());
  TRY(parts_.open());
  parts_.start(/*indispensable=*/false, [this](Error why) { noteUnfit(std::move(why)); });
  session_.observe(*this);
  session_.start();
  return Done{};
}

// A disk that withdraws before it has joined must not keep the server from starting.
Task<Status> ExtraDisk::untilJoined() {
  while (!unfit_ && !session_.valid() && !session_.withdrawn()) co_await session_.changed().wait();
  if (unfit_) co_return *unfit_;
  co_return Done{};
}

Task<Error> ExtraDisk::untilUnfit() {
  while (!unfit_) co_await session_.changed().wait();
  co_return *unfit_;
}

Task<> ExtraDisk::stop() {
  parts_.stopUpkeep();
  (void)co_await parts_.flushMarks();
  co_await session_.leave();
}

catalog::ServerReport ExtraDisk::report() const {
  catalog::ServerReport report = parts_.report();
  amendReport(report);
  return report;
}

void ExtraDisk::onRefused(const Error& why) {
  if (why.code == catalog::kDiskRefused) noteUnfit(why);
}

// The endpoint that listens must go on refusing revoked credentials after the server's own
// directory has failed, and no longer gets maps.
void ExtraDisk::onMapChanged() {
  if (!own_.valid()) own_.endpoint().setRevoked(session_.map().revoked);
}

void ExtraDisk::noteUnfit(Error why) {
  if (!unfit_) unfit_ = std::move(why);
  session_.changed().wakeAll();
}

}  // namespace abacus
