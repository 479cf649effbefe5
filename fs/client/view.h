#pragma once

#include <string>
#include <vector>

#include "fs/client/router.h"
#include "objects/filter/view_definition.h"

// Making views, and finding what they read.
namespace abacus {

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
