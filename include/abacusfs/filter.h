// Writing a filter of your own, as a plug-in that AbacusFS can run next to the data.
//
// Derive a class from Filter, name it with ABACUSFS_FILTER, and build a shared object:
//
//   c++ -shared -fPIC -O2 $(pkg-config --cflags abacus) mine.cc -o mine.so
//
// Then copy that into `pkg-config --variable=plugindir abacus` on the client, and on each server
// that may run it. See libabacus(3).
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace abacusfs {

// Turns one stream of bytes into another. The constructor takes the filter's arguments as a
// `const std::vector<std::string>&`.
//
// A filter runs in a process of its own, with limited memory and CPU time and with no files,
// network or threads. An exception fails the stream, and its what() reaches the reader.
//
// Part of a stream may be run twice, so the output must depend on the arguments and the input
// alone: not on the time, on chance, or on where the input happens to be cut.
class Filter {
 public:
  virtual ~Filter() = default;

  // Consumes a prefix of `input`, appends what that yields to `output`, and returns the prefix's
  // length. The rest, such as half a line, is offered again with more after it. `last` marks the
  // end of the input, and the last call.
  virtual std::size_t process(std::string_view input, bool last, std::string& output) = 0;

  // All the state that process() has built up, in at most 256 KiB. Called after each process().
  virtual std::string checkpoint() const = 0;

  // Makes a newly constructed filter carry on from a checkpoint, perhaps on another machine.
  virtual void restore(std::string_view checkpoint) = 0;
};

// What AbacusFS reads from a plug-in's file, without running any of it.
struct FilterInfo {
  static constexpr std::uint32_t kInterface = 1;

  std::uint32_t interface;
  std::uint32_t version;
  char name[56];
};

}  // namespace abacusfs

// Makes the shared object a plug-in. Use it once, outside any namespace. The name is up to 55
// letters, digits, '-' and '_'. The version counts from 1: raise it whenever the output or the
// checkpoint changes, since a filter moves only between equal versions.
#define ABACUSFS_FILTER(Class, name, version)                                                  \
  extern "C" __attribute__((visibility("default"), used, section(".abacusfs.filter")))         \
  const ::abacusfs::FilterInfo abacusfsFilterInfo{::abacusfs::FilterInfo::kInterface, version, \
                                                  name};                                       \
  extern "C" __attribute__((visibility("default"))) ::abacusfs::Filter* abacusfsMakeFilter(    \
      const std::vector<std::string>& arguments) {                                             \
    return new Class(arguments);                                                               \
  }
