#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "objects/filter/protocol.h"
#include "rpc/task/result.h"

// How a command asks a mount to work on a file. As in control.h, the calls block, may be made from
// any thread and need no credential. ENOTTY if the file is not in an AbacusFS mount.
namespace abacus::control {

// Gets some output, which may be none, and how far into the file the filters have come.
using FilterSink = std::function<void(std::string_view output, uint64_t position)>;

// Runs the file open for reading on `descriptor` through the filters in turn, and returns how many
// records the last one selected.
Result<uint64_t> runFilters(int descriptor, const std::vector<filter::Spec>& filters,
                            const FilterSink& sink);

// Gets the file into the mount's disk cache, and returns how many bytes were not there yet. The
// sink is told only of the progress.
Result<uint64_t> warm(int descriptor, const FilterSink& sink);

// Creates `name` as a view. Errors name the path.
Status makeView(const std::string& source, const std::string& name,
                const std::vector<filter::Spec>& filters);

}  // namespace abacus::control
