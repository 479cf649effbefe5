#pragma once

#include "fs/server/server_disk.h"

namespace abacus {

// A disk of a server other than its own directory. It has a session and connections of its own, so
// it joins and leaves alone. The manager calls it on its session's connection, and the server's
// listening endpoint passes on the calls of other nodes.
class ExtraDisk final : private ManagerSession::Observer {
 public:
  // `own` is the session of the server's own directory. It keeps the references.
  ExtraDisk(ManagerSession& own, Disk& disk, const ServerConfig& server, DiskConfig config,
            const std::string& address);
  ~ExtraDisk() override;

  // Fails as ServerDisk::open() does.
  Status start();
  // Waits for as long as the manager is unreachable, but fails as soon as untilUnfit() would
  // return.
  Task<Status> untilJoined();
  // Returns if the manager refuses the disk, or with kStoreDamaged.
  Task<Error> untilUnfit();
  // Leaves the volume in good order.
  Task<> stop();

  ManagerSession& session() { return session_; }
  ServerDisk& parts() { return parts_; }
  // Adds what the server has to say of its other disks to each report.
  std::function<void(catalog::ServerReport&)> amendReport = [](catalog::ServerReport&) {};

 private:
  catalog::ServerReport report() const;
  void onRefused(const Error& why) override;
  void onMapChanged() override;
  void noteUnfit(Error why);

  ManagerSession& own_;
  Endpoint endpoint_;
  ManagerSession session_;
  raid::Engine engine_;
  WatchedDisk disk_;
  ServerDisk parts_;
  std::optional<Error> unfit_;
};

}  // namespace abacus
