#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "rpc/task/bytes.h"

namespace abacus::filter {

// A filter by name, with its arguments as a command line would give them.
//
// grep takes options and a pattern, as GrepOptions describes. sha256 takes nothing, and prints the
// digest in hexadecimal as one line.
struct Spec {
  std::string name;
  std::vector<std::string> arguments;
  // Of a plug-in.
  uint32_t version = 0;
};

struct Output {
  Chain data;
  // How many records the filter has selected so far.
  uint64_t records = 0;
  // How far into the file the stack has come.
  uint64_t position = 0;
  // Nothing follows `data`.
  bool finished = false;
};

// Gives the filter's output from `offset` on, as far as a bounded amount of work yields. That may
// be nothing without being the end. Any offset is allowed, but going back costs a new start.
struct Next {
  static constexpr std::string_view kName = "filter.next";
  using Reply = Output;
  uint64_t offset = 0;
  // The caller may ask again for output from this offset on, so the filter's checkpoint must not be
  // later. By default it is the end of this call's reply.
  std::optional<uint64_t> keepFrom;
};

}  // namespace abacus::filter
