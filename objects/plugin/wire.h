#pragma once

#include <cstdint>

// Between a node and the sandbox that runs one of its plug-ins. Both are of one installation.
//
// The sandbox is started as `abacus-sandbox MEMORY NAME VERSION`, with the plug-in preloaded. Each
// message is a Frame and then two strings of bytes, and each request gets one reply:
//
//            number                    first                         second
//   start    1 to restore, or 0        arguments, each after its     checkpoint
//                                      length in four bytes
//   process  1 at the end, or 0        input
//   reply    consumed, or kFailed      output, or why it failed      checkpoint
namespace abacus::plugin::wire {

constexpr int kSocket = 3;
constexpr int kPluginFile = 4;
constexpr uint64_t kFailed = UINT64_MAX;

struct Frame {
  uint64_t number = 0;
  uint64_t firstBytes = 0;
  uint64_t secondBytes = 0;
};

}  // namespace abacus::plugin::wire
