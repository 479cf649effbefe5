#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "rpc/task/result.h"

namespace abacus {

enum class Place : uint8_t { kAuto, kClient, kServer };
constexpr Place lastOf(Place) { return Place::kServer; }

// Fixes where one client runs the objects of a kind, at and beneath a path.
struct Pin {
  // From the volume's root.
  std::string path;
  // An object's kind, or "all".
  std::string kind;
  Place place = Place::kAuto;
};

// "client", "server" or "auto".
Result<Place> parsePlace(std::string_view word);

// On a directory: pins for every client, such as "raid=server,cache=client". A later one wins.
constexpr std::string_view kDirectoryPinsXattr = "user.abacus.placement";
// The pins have no path. Letter case, spaces and a final newline do not matter.
Result<std::vector<Pin>> parsePins(std::string_view text);
std::string formatPins(const std::vector<Pin>& pins);

}  // namespace abacus
