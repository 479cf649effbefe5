#pragma once

#include <memory>
#include <utility>

#include "rpc/task/network.h"

namespace abacus {

// Two ends of a stream within one thread, for a node that calls itself.
std::pair<std::unique_ptr<Stream>, std::unique_ptr<Stream>> makePipe(const Identity& identity);

}  // namespace abacus
