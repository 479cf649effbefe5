#pragma once

#include <fuse_lowlevel.h>

#include "fs/client/client.h"

// The kernel names an inode by its own number, except that the mount's root is always 1.
namespace abacus::fuse {

inline InodeId inodeOf(const Client& client, fuse_ino_t node) {
  return node == FUSE_ROOT_ID ? client.root() : InodeId{node};
}

inline fuse_ino_t nodeOf(const Client& client, InodeId inode) {
  return inode == client.root() ? FUSE_ROOT_ID : static_cast<fuse_ino_t>(inode);
}

}  // namespace abacus::fuse
