#include "tools/jobs/file_walk.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>

#include <vector>

namespace abacus::tools {
namespace {

struct WalkEntry {
  std::string name;
  bool isDirectory;
};

Result<std::vector<WalkEntry>> filesAndDirectoriesIn(const Descriptor& directory) {
  DIR* stream = fdopendir(fcntl(directory.get(), F_DUPFD_CLOEXEC, 0));
  if (stream == nullptr) return Error{errno};
  std::vector<WalkEntry> entries;
  for (errno = 0; const dirent* entry = readdir(stream); errno = 0) {
    const std::string name = entry->d_name;
    unsigned type = entry->d_type;
    struct stat status {};
    if (type == DT_UNKNOWN &&
        fstatat(directory.get(), name.c_str(), &status, AT_SYMLINK_NOFOLLOW) == 0) {
      type = IFTODT(status.st_mode);
    }
    if (type == DT_REG || (type == DT_DIR && name != "." && name != "..")) {
      entries.push_back({name, type == DT_DIR});
    }
  }
  const int failure = errno;
  closedir(stream);
  if (failure != 0) return Error{failure};
  return entries;
}

}  // namespace

bool walkFiles(const Descriptor& directory, const std::string& prefix, const FileVisitor& visit) {
  const Result<std::vector<WalkEntry>> entries = filesAndDirectoriesIn(directory);
  if (!entries) return visit(prefix, entries.error());
  for (const auto& [name, isDirectory] : *entries) {
    const std::string path = prefix + name;
    Descriptor file(
        openat(directory.get(), name.c_str(), O_RDONLY | O_NOFOLLOW | O_NOCTTY | O_CLOEXEC));
    bool goOn = true;
    if (!file) {
      goOn = visit(path, Error{errno});
    } else {
      goOn = isDirectory ? walkFiles(file, path + '/', visit) : visit(path, std::move(file));
    }
    if (!goOn) return false;
  }
  return true;
}

}  // namespace abacus::tools
