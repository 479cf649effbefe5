#include <memory>

#include "fs/fuse/control/version_control.h"
#include "tools/cli/command.h"

namespace abacus::tools {
namespace {

Status makeFork(const std::string& from, std::string to) {
  to.resize(to.find_last_not_of('/') + 1);
  const std::string name = to.substr(to.rfind('/') + 1);
  TRY(versions::checkName("a fork", name));
  const auto source = TRY(control::Directory::open(from));
  const auto parent = TRY(control::Directory::open(parentDirectory(to)));
  TRY(source.checkSameMount(parent));
  return source.ask(versions::MakeFork{.other = parent.inode(), .name = name});
}

}  // namespace

Command forkCommand() {
  using enum Parameter::Count;
  const auto paths = std::make_shared<std::pair<std::string, std::string>>();
  return {"fork",
          "Make a writable copy of a directory or snapshot at once. It shares its data.",
          {{"FROM", kRequired, into(paths->first), "A directory in a mount, or a snapshot of one"},
           {"TO", kRequired, into(paths->second),
            "The new directory, in the same mount and outside FROM"}},
          [paths] { return exitStatusOf(makeFork(paths->first, paths->second)); }};
}

}  // namespace abacus::tools
