#include "fs/client/pin.h"

#include <algorithm>
#include <array>

#include "rpc/task/text.h"

namespace abacus {
namespace {

constexpr std::array<std::string_view, 3> kPlaceWords{"auto", "client", "server"};
constexpr size_t kMostPinsBytes = 1024;

}  // namespace

Result<Place> parsePlace(std::string_view word) {
  const auto* found = std::find(kPlaceWords.begin(), kPlaceWords.end(), word);
  if (found != kPlaceWords.end()) return static_cast<Place>(found - kPlaceWords.begin());
  return Error{EINVAL, concat("'", word, "' is not a place; use client, server or auto")};
}

Result<std::vector<Pin>> parsePins(std::string_view text) {
  if (text.size() > kMostPinsBytes) {
    return Error{E2BIG, concat("a placement may take ", kMostPinsBytes, " bytes at most")};
  }
  std::string plain;
  for (const unsigned char letter : text) {
    if (std::isspace(letter) == 0) plain += static_cast<char>(std::tolower(letter));
  }
  std::vector<Pin> pins;
  for (const std::string& part : split(plain, ',')) {
    const size_t equals = part.find('=');
    if (equals == 0 || equals == std::string::npos) {
      return Error{EINVAL, concat("'", part, "' is not of the form KIND=PLACE")};
    }
    const Place place = TRY(parsePlace(std::string_view(part).substr(equals + 1)));
    pins.push_back({"", part.substr(0, equals), place});
  }
  return pins;
}

std::string formatPins(const std::vector<Pin>& pins) {
  std::vector<std::string> parts;
  parts.reserve(pins.size());
  for (const Pin& pin : pins) {
    parts.push_back(concat(pin.kind, '=', kPlaceWords.at(static_cast<size_t>(pin.place))));
  }
  return join(parts, ",");
}

}  // namespace abacus
