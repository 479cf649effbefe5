#pragma once

#include <functional>
#include <string>

#include "rpc/system/os.h"
#include "tools/jobs/name_rules.h"

namespace abacus::tools {

struct WalkRules {
  bool followLinks = false;
  // These see only the last component of each name.
  NameRules files;
  NameRules directories;
};

// The errno of a directory that is not entered, because the walk is inside it already.
constexpr int kDirectoryLoop = EALREADY;

// Gets a file's name, and the file open for reading or why it is not.
using FileVisitor = std::function<void(const std::string& name, Result<Descriptor> file)>;

// Visits the regular files beneath `directory`, depth first and in the order that it lists them.
// Names start with `prefix`.
void walkFiles(const Descriptor& directory, const std::string& prefix, const WalkRules& rules,
               const FileVisitor& visit);

}  // namespace abacus::tools
