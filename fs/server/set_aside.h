#pragma once

#include <functional>

#include "rpc/system/workers.h"
#include "volume/node/manager_session.h"

namespace abacus {

// The damaged stores in a server's or a disk's directory. Each is kept in damaged-ID/, where ID was
// the disk's id, until the volume has made up for it. The directory goes on as a new disk.
class SetAside {
 public:
  SetAside(SystemLoop& loop, std::string directory)
      : directory_(std::move(directory)), deleter_(loop, 1) {}

  // Moves the store, which must be closed, out of data/, and leaves any catalog there. `renew` must
  // then give the directory a new disk id, durably.
  Status add(uint64_t diskId, const Error& damage, const std::function<Status()>& renew);
  // Call it before the store is opened. Finishes an add() that a crash cut short.
  Status resume(uint64_t diskId, const std::function<Status()>& renew);

  // Deletes what was set aside, once the new disk's session shows that no file needs it.
  Task<> deleteWhenSafe(ManagerSession& session);

 private:
  std::string pathFor(uint64_t diskId) const;
  std::vector<std::string> paths() const;

  const std::string directory_;
  Workers deleter_;
};

}  // namespace abacus
