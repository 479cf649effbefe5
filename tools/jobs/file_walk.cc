#include "tools/jobs/file_walk.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>

#include <set>
#include <vector>

namespace abacus::tools {
namespace {

struct WalkEntry {
  std::string name;
  bool isDirectory;
};

class FileWalk {
 public:
  FileWalk(const WalkRules& rules, const FileVisitor& visit) : rules_(rules), visit_(visit) {}

  void enter(const Descriptor& directory, const std::string& prefix) {
    const std::string own = prefix.size() > 1 ? prefix.substr(0, prefix.size() - 1) : prefix;
    struct stat status {};
    if (fstat(directory.get(), &status) != 0) return visit_(own, Error{errno});
    const auto [place, isNew] = ancestors_.emplace(status.st_dev, status.st_ino);
    if (!isNew) return visit_(own, Error{kDirectoryLoop, "warning: recursive directory loop"});
    const Result<std::vector<WalkEntry>> entries = entriesOf(directory);
    if (entries) {
      for (const WalkEntry& entry : *entries) take(directory, prefix, entry);
    } else {
      visit_(own, entries.error());
    }
    ancestors_.erase(place);
  }

 private:
  void take(const Descriptor& directory, const std::string& prefix, const WalkEntry& entry) {
    if (!(entry.isDirectory ? rules_.directories : rules_.files).admits(entry.name)) return;
    const std::string path = prefix + entry.name;
    const int flags = O_RDONLY | O_NOCTTY | O_CLOEXEC | (rules_.followLinks ? 0 : O_NOFOLLOW);
    Descriptor file(openat(directory.get(), entry.name.c_str(), flags));
    if (!file) return visit_(path, Error{errno});
    if (entry.isDirectory) return enter(file, path + '/');
    visit_(path, std::move(file));
  }

  // What cannot be examined, such as a dangling link, counts as a file, so that opening it gives
  // the error.
  unsigned typeOf(const Descriptor& directory, const dirent& entry) const {
    const bool followed = entry.d_type == DT_LNK && rules_.followLinks;
    if (entry.d_type != DT_UNKNOWN && !followed) return entry.d_type;
    struct stat status {};
    const int flags = rules_.followLinks ? 0 : AT_SYMLINK_NOFOLLOW;
    if (fstatat(directory.get(), entry.d_name, &status, flags) != 0) return DT_REG;
    return IFTODT(status.st_mode);
  }

  Result<std::vector<WalkEntry>> entriesOf(const Descriptor& directory) const {
    DIR* stream = fdopendir(fcntl(directory.get(), F_DUPFD_CLOEXEC, 0));
    if (stream == nullptr) return Error{errno};
    std::vector<WalkEntry> entries;
    for (errno = 0; const dirent* entry = readdir(stream); errno = 0) {
      const std::string name = entry->d_name;
      const unsigned type = typeOf(directory, *entry);
      if (type == DT_REG || (type == DT_DIR && name != "." && name != "..")) {
        entries.push_back({name, type == DT_DIR});
      }
    }
    const int failure = errno;
    closedir(stream);
    if (failure != 0) return Error{failure};
    return entries;
  }

  const WalkRules& rules_;
  const FileVisitor& visit_;
  std::set<std::pair<dev_t, ino_t>> ancestors_;
};

}  // namespace

void walkFiles(const Descriptor& directory, const std::string& prefix, const WalkRules& rules,
               const FileVisitor& visit) {
  FileWalk(rules, visit).enter(directory, prefix);
}

}  // namespace abacus::tools
