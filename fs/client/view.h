#pragma once

#include <string>
#include <vector>

#include "fs/client/router.h"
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
// Turns an empty file into a view.
Task<Status> defineView(Router& router, InodeId file, ViewDefinition definition);

struct ViewSource {
  // Never a view itself: the filters of views of views are joined.
  InodeId file{};
  std::vector<filter::Spec> filters;
};

// Finds the file that the view reads now, and checks that the view's maker may read it.
Task<Result<ViewSource>> resolveView(Router& router, ViewDefinition definition);

}  // namespace abacus
