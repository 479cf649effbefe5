#pragma once

#include <cstdint>
#include <string>

namespace abacus {

enum class Place : uint8_t { kAuto, kClient, kServer };

// Fixes where one client runs the objects of a kind, at and beneath a path.
struct Pin {
  // From the volume's root.
  std::string path;
  // An object's kind, or "all".
  std::string kind;
  Place place = Place::kAuto;
};

}  // namespace abacus
