#pragma once

#include "volume/node/manager_session.h"

namespace abacus {

struct MarksRecord {
  // The server that the store belongs to.
  uint64_t diskId = 0;
  catalog::Marks marks;
};

// A server's side of noticing a disk that has gone back in time. It raises the DiskMark as the
// store takes writes, and remembers the manager's CatalogMark. Both are kept in the store's own
// index, so no copy can have the marks without the units. catalog::MarkRegister is the manager's
// side, and docs/storage.md has the rules.
class MarkKeeper final : private ManagerSession::Observer {
 public:
  MarkKeeper(ManagerSession& session, Index& index) : session_(session), index_(index) {}

  // Call it before the session starts. Fails if the store belongs to another server.
  Status start(uint64_t diskId);
  void stop() { tasks_.cancel(); }

  // What to tell the manager.
  catalog::Marks reported() const { return {durable_, record_.marks.catalog}; }
  // The store has put a write in the index, and is about to sync it.
  void noteWrite();
  // Makes the marks cover all that has happened so far, and tells the manager if it is in reach.
  Task<Status> flush();

 private:
  Task<Status> onAttached(Connection& manager) override;
  void onCatalogMark() override;
  void save();
  Task<> keepFlushing();

  ManagerSession& session_;
  Index& index_;
  MarksRecord record_;
  catalog::DiskMark durable_;
  // Since the last save(), the store has taken a write, or the CatalogMark has risen.
  bool written_ = false;
  bool catalogRose_ = false;
  // The next write saves the marks, so that its own flush makes them durable.
  bool awaitingWrite_ = false;
  WaitList due_;
  TaskGroup tasks_;
};

}  // namespace abacus
