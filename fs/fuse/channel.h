#pragma once

#include <fuse_lowlevel.h>

#include <memory>

#include "fs/fuse/abort_guard.h"
#include "fs/fuse/adaptor.h"
#include "fs/fuse/mount.h"

namespace abacus::fuse {

// The connection to the kernel. Requests are read and answered on the loop's own thread, since
// waking another would cost more than most of them take.
class Channel {
 public:
  Channel(SystemLoop& loop, Adaptor& adaptor, OwnMount& mount)
      : loop_(loop), adaptor_(adaptor), mount_(mount) {}
  Channel(const Channel&) = delete;
  ~Channel();

  Status mount(const MountConfig& config);
  // Returns when the filesystem has been unmounted. `onUsable` is called once the kernel is ready.
  Task<> serve(std::function<void()> onUsable);
  // Ends the connection, so that programs which are using the mount get ENOTCONN. Detaches the
  // mount if its path still leads to it.
  void unmount();

 private:
  void widenReadAhead() const;

  SystemLoop& loop_;
  Adaptor& adaptor_;
  OwnMount& mount_;
  AbortGuard guard_;
  fuse_session* kernel_ = nullptr;
  bool mounted_ = false;
};

}  // namespace abacus::fuse
