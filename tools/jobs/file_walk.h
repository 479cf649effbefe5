#pragma once

#include <functional>
#include <string>

#include "rpc/system/os.h"

namespace abacus::tools {

// Gets a file's name, and the file open for reading or why it is not. Returns whether to go on.
using FileVisitor = std::function<bool(const std::string& name, Result<Descriptor> file)>;

// Visits the regular files beneath `directory`, depth first and in the order that it lists them.
// Follows no symbolic link. Names start with `prefix`. False if the visitor stopped the walk.
bool walkFiles(const Descriptor& directory, const std::string& prefix, const FileVisitor& visit);

}  // namespace abacus::tools
