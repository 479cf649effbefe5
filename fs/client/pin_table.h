#pragma once

#include <string>
#include <unordered_map>
#include <vector>

#include "fs/client/names.h"
#include "fs/client/pin.h"
#include "runtime/model.h"
#include "runtime/runtime.h"
#include "volume/inode.h"

namespace abacus {

// What limits where a client's objects run: its own pins, and then the placement of the nearest
// directory that has one for the kind.
class PinTable {
 public:
  // A `restricted` client's directories run on a server, whatever is pinned.
  PinTable(Runtime& runtime, Names& names, bool restricted)
      : runtime_(runtime), names_(names), restricted_(restricted) {}

  // A later pin wins over an earlier one.
  Status add(Pin pin);
  // Returns whether the directory's placement is not what it was.
  bool noteDirectory(InodeId directory, const Inode& record);

  bool empty() const { return pins_.empty() && directoryPins_.empty() && !restricted_; }
  CutRange allowedCuts(InodeId inode, const std::vector<std::string>& kinds) const;

 private:
  struct DirectoryPins {
    std::string text;
    std::vector<Pin> pins;
  };

  bool covers(const Pin& pin, const std::string& kind) const;

  Runtime& runtime_;
  Names& names_;
  bool restricted_;
  std::vector<Pin> pins_;
  std::unordered_map<InodeId, DirectoryPins> directoryPins_;
};

}  // namespace abacus
