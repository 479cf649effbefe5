#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <climits>
#include <map>
#include <memory>
#include <optional>
#include <set>

#include "rpc/task/text.h"
#include "tools/cli/command.h"
#include "tools/jobs/copy_pool.h"

namespace abacus::tools {
namespace {

using FileIdentity = std::pair<dev_t, ino_t>;

struct CopyOptions {
  std::vector<std::string> paths;
  bool recursive = false;
};

FileIdentity identityOf(const struct stat& status) { return {status.st_dev, status.st_ino}; }

std::optional<struct stat> statusOf(const std::string& path, bool follow) {
  struct stat status {};
  if (fstatat(AT_FDCWD, path.c_str(), &status, follow ? 0 : AT_SYMLINK_NOFOLLOW) != 0) {
    return std::nullopt;
  }
  return status;
}

std::string lastComponent(std::string path) {
  path.resize(path.find_last_not_of('/') + 1);
  const std::string name = path.substr(path.rfind('/') + 1);
  return name == ".." ? "." : name;
}

// Walks the sources in order, and makes each directory, link and empty file itself. A CopyPool
// copies the files' content meanwhile.
class TreeCopy {
 public:
  explicit TreeCopy(bool recursive) : recursive_(recursive), umask_(umask(0)) { umask(umask_); }

  void copy(const std::string& from, const std::string& to) {
    const Status copied = copyEntry(from, to);
    if (copied) return;
    activity_.complain(copied.error().describe());
    failed_ = true;
  }

  // Operands such as a/x and b/x would both become DIRECTORY/x. As in cp(1), the second is refused
  // unless it is a directory, which is merged into the first.
  void copyInto(const std::string& from, const std::string& directory) {
    const std::string name = lastComponent(from);
    const std::optional<struct stat> source = statusOf(from, !recursive_);
    const auto earlier = operands_.find(name);
    if (source && earlier != operands_.end()) {
      if (earlier->second == identityOf(*source)) return;
      if (!S_ISDIR(source->st_mode)) {
        failed_ = true;
        return activity_.complain(concat(from, " would overwrite the copy of another ", name));
      }
      pool_.finish();
    }
    if (source && (recursive_ || !S_ISDIR(source->st_mode))) operands_[name] = identityOf(*source);
    copy(from, concat(directory, '/', name));
  }

  bool finish() { return pool_.finish() && !failed_; }

 private:
  Status copyEntry(const std::string& from, const std::string& to) {
    const std::optional<struct stat> source = statusOf(from, !recursive_);
    if (!source) return systemError(from);
    const bool hasContent = S_ISREG(source->st_mode) || !recursive_;
    const std::optional<struct stat> target = statusOf(to, hasContent);
    if (!target && errno != ENOENT) return systemError(to);
    if (S_ISDIR(source->st_mode) && !recursive_) {
      return Error{EISDIR, from + " is a directory; give -r to copy it"};
    }
    // Copying a symbolic link over the file that it points to would destroy that file.
    const std::optional<struct stat> reached =
        S_ISLNK(source->st_mode) ? statusOf(from, true) : source;
    if (target && (identityOf(*target) == identityOf(*source) ||
                   (reached && identityOf(*target) == identityOf(*reached)))) {
      return Error{EINVAL, concat(from, " and ", to, " are the same file")};
    }
    if (target && S_ISDIR(target->st_mode) != S_ISDIR(source->st_mode)) {
      return Error{EEXIST, concat("cannot copy ", from, " over ", to, ": only one is a directory")};
    }
    if (S_ISDIR(source->st_mode)) return copyDirectory(from, to, *source, target.has_value());
    if (hasContent) return copyFile(from, to, *source, target.has_value());
    if (target && unlink(to.c_str()) != 0) return systemError(to);
    return copySpecial(from, to, *source);
  }

  Status copyFile(const std::string& from, const std::string& to, const struct stat& source,
                  bool exists) {
    CopyPool::Job job{.what = concat("cannot copy ", from, " to ", to)};
    job.source = Descriptor(open(from.c_str(), O_RDONLY | O_NOCTTY | O_CLOEXEC));
    if (!job.source) return systemError(from);
    const int flags = O_WRONLY | O_NOCTTY | O_CLOEXEC | (exists ? O_TRUNC : O_CREAT | O_EXCL);
    job.target = Descriptor(open(to.c_str(), flags, source.st_mode & ACCESSPERMS));
    if (!job.target && errno == EEXIST) return Error{EEXIST, to + " is a link that leads nowhere"};
    if (!job.target) return systemError(to);
    activity_.addFile(source.st_size);
    pool_.add(std::move(job));
    return Done{};
  }

  static Status copySpecial(const std::string& from, const std::string& to,
                            const struct stat& source) {
    if (!S_ISLNK(source.st_mode)) {
      const mode_t mode = source.st_mode & (S_IFMT | ACCESSPERMS);
      return mknod(to.c_str(), mode, source.st_rdev) == 0 ? Status(Done{}) : systemError(to);
    }
    std::string text(PATH_MAX, '\0');
    if (readlink(from.c_str(), text.data(), text.size() - 1) < 0) return systemError(from);
    return symlink(text.c_str(), to.c_str()) == 0 ? Status(Done{}) : systemError(to);
  }

  Status copyDirectory(const std::string& from, const std::string& to, const struct stat& source,
                       bool exists) {
    if (targets_.contains(identityOf(source))) {
      return Error{ELOOP, concat("cannot copy a directory into itself, at ", from)};
    }
    const mode_t mode = source.st_mode & (ACCESSPERMS | S_ISVTX);
    if (!exists && mkdir(to.c_str(), mode | S_IRWXU) != 0) return systemError(to);
    const std::optional<struct stat> target = statusOf(to, false);
    if (!target) return systemError(to);
    targets_.insert(identityOf(*target));
    const Result<std::vector<std::string>> names = listDirectory(from);
    for (size_t i = 0; names && i < names->size(); ++i) {
      copy(concat(from, '/', (*names)[i]), concat(to, '/', (*names)[i]));
    }
    targets_.erase(identityOf(*target));
    // A new directory is made with all of its owner's rights, so that it can be filled. Those that
    // the source lacks are taken away again now.
    const mode_t lent = exists ? 0 : S_IRWXU & ~(mode & ~umask_);
    if (lent != 0 && chmod(to.c_str(), target->st_mode & ~lent) != 0) return systemError(to);
    if (!names) return names.error();
    return Done{};
  }

  const bool recursive_;
  const mode_t umask_;
  Activity activity_;
  CopyPool pool_{activity_};
  // The target directories that are being filled, to notice a directory copied into itself.
  std::set<FileIdentity> targets_;
  std::map<std::string, FileIdentity> operands_;
  bool failed_ = false;
};

Result<int> runCopy(CopyOptions options) {
  if (options.paths.size() < 2)
    return wrongUsage("FROM and TO are required; see 'abacus cp --help'");
  const std::string to = options.paths.back();
  options.paths.pop_back();
  const std::optional<struct stat> target = statusOf(to, true);
  const bool intoDirectory = target && S_ISDIR(target->st_mode);
  if (!intoDirectory && options.paths.size() > 1) {
    return Error{ENOTDIR, to + " must be a directory, to take several files"};
  }
  TreeCopy tree(options.recursive);
  for (const std::string& from : options.paths) {
    intoDirectory ? tree.copyInto(from, to) : tree.copy(from, to);
  }
  return tree.finish() ? 0 : kExitFailure;
}

}  // namespace

Command cpCommand() {
  const auto options = std::make_shared<CopyOptions>();
  return {"cp",
          "Copy as cp does. Within a mount the data need not leave the servers.",
          {{"PATH", Parameter::Count::kAny, into(options->paths), "FROM... TO"},
           flag("-r,-R,--recursive", options->recursive, "Copy directories, and links as links")},
          [options] { return runCopy(*options); }};
}

}  // namespace abacus::tools
