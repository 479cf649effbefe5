#pragma once

#include "volume/inode.h"

namespace abacus {

// What stat(2) says of the inode.
struct stat asStat(InodeId inode, const Inode& record);

}  // namespace abacus
