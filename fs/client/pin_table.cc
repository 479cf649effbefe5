#include "fs/client/pin_table.h"

#include <algorithm>

#include "objects/directory/directory.h"
#include "objects/filter/filter.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

constexpr size_t kMostPins = 1024;
// A placement that is evicted is learnt again when its directory is next looked up.
constexpr size_t kMostPinnedDirectories = 16384;

}  // namespace

Status PinTable::add(Pin pin) {
  if (pin.kind != "all") TRY(runtime_.type(pin.kind));
  std::erase_if(pins_, [&](const Pin& earlier) {
    return isWithin(earlier.path, pin.path) && (pin.kind == "all" || pin.kind == earlier.kind);
  });
  if (pins_.size() >= kMostPins) return Error{E2BIG, concat("a mount takes ", kMostPins, " pins")};
  if (pin.place != Place::kAuto || !pins_.empty()) pins_.push_back(std::move(pin));
  return Done{};
}

bool PinTable::noteDirectory(InodeId directory, const Inode& record) {
  const std::string* text = record.xattr(kDirectoryPinsXattr);
  if (text == nullptr) return !directoryPins_.empty() && directoryPins_.erase(directory) != 0;
  const auto known = directoryPins_.find(directory);
  if (known != directoryPins_.end() && known->second.text == *text) return false;
  if (directoryPins_.size() >= kMostPinnedDirectories) directoryPins_.erase(directoryPins_.begin());
  Result<std::vector<Pin>> pins = parsePins(*text);
  directoryPins_[directory] = {*text, pins ? pins.take() : std::vector<Pin>()};
  return true;
}

// A plug-in goes by its own name, and also counts as a filter.
bool PinTable::covers(const Pin& pin, const std::string& kind) const {
  if (pin.kind != filter::kKind) return pin.kind == "all" || pin.kind == kind;
  const Result<const ObjectType*> type = runtime_.type(kind);
  return type && (*type)->find(kMethodOf<filter::Next>) != nullptr;
}

// An object on a server takes those below it along, and one on the client keeps those above it.
CutRange PinTable::allowedCuts(InodeId inode, const std::vector<std::string>& kinds) const {
  if (restricted_ && kinds.front() == directory::kKind) return {0, 0};
  CutRange range{0, kinds.size()};
  std::vector<std::optional<Place>> places(kinds.size());
  const auto apply = [&](const Pin& pin) {
    for (size_t level = 0; level < kinds.size(); ++level) {
      if (places[level] || !covers(pin, kinds[level])) continue;
      places[level] = pin.place;
      if (pin.place == Place::kServer) range.most = std::clamp(level, range.least, range.most);
      if (pin.place == Place::kClient) range.least = std::clamp(level + 1, range.least, range.most);
    }
  };
  const std::string path = pins_.empty() ? "" : names_.pathOf(inode);
  for (auto pin = pins_.rbegin(); pin != pins_.rend(); ++pin) {
    if (isWithin(path, pin->path)) apply(*pin);
  }
  if (directoryPins_.empty()) return range;
  for (std::optional<Place>& place : places) {
    if (place == Place::kAuto) place.reset();
  }
  for (const InodeId each : names_.lineOf(inode)) {
    const auto found = directoryPins_.find(each);
    if (found == directoryPins_.end()) continue;
    std::for_each(found->second.pins.rbegin(), found->second.pins.rend(), apply);
  }
  return range;
}

}  // namespace abacus
