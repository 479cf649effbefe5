#pragma once

#include <string>
#include <vector>

#include "objects/filter/protocol.h"
#include "volume/access.h"

// A view is an empty file with an attribute that users can neither see nor set. Reading it gives
// another file's content as of now, through filters.
namespace abacus {

constexpr std::string_view kViewXattr = "system.abacus.view";

inline bool isView(const Inode& record) { return record.xattr(kViewXattr) != nullptr; }

struct ViewDefinition {
  static constexpr uint32_t kVersion = 1;

  uint32_t version = kVersion;
  // The source is whatever file has this name, so a view follows a log that is rotated.
  InodeId directory{};
  std::string name;
  std::vector<filter::Spec> filters;
  // The view shows only what its maker may still read.
  User maker;
};

// `record` must be a view's.
Result<ViewDefinition> definitionOf(const Inode& record);

// For snapshots and forks, in which a view reads their own version of its source. Nothing unless
// the record is a view's that this program can read.
std::optional<InodeId> sourceDirectoryOf(const Inode& record);
// It must have one already.
void setSourceDirectory(Inode& record, InodeId directory);

}  // namespace abacus
