#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "rpc/bytes.h"

namespace abacus::filter {

// A filter by name, with its arguments as a command line would give them.
//
// grep takes PATTERN then FLAGS, a string of the letters c, i, v, n, l, F and E. It prints the
// selected lines, numbered under n, and nothing under c or l. Under l it stops at the first.
struct Spec {
  std::string name;
  std::vector<std::string> arguments;
};

struct Output {
  Chain data;
  // How many records the filter has selected so far.
  uint64_t records = 0;
  // How far into its input it has come.
  uint64_t position = 0;
  bool finished = false;
};

// Works through a bounded amount of input. The output may be empty without being the last.
struct Next {
  static constexpr std::string_view kName = "filter.next";
  using Reply = Output;
};

}  // namespace abacus::filter
