#pragma once

#include <string>
#include <string_view>

#include "rpc/system/os.h"

namespace abacus {

// Takes a directory in which one client keeps a volume's data, such as its "disk cache". It is made
// if it is missing, closed to other users, and marked with the purpose and the volume. The result
// keeps other processes out.
//
// A directory that is read-only, another user's, in use, holding other things, or marked for
// another purpose or volume is refused by name, and left as it was.
Result<Descriptor> claimDirectory(const std::string& path, std::string_view purpose,
                                  const std::string& volume);

}  // namespace abacus
