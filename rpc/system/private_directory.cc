#include "rpc/system/private_directory.h"

#include <sys/stat.h>
#include <unistd.h>

#include <thread>

#include "rpc/task/bytes.h"
#include "rpc/task/clock.h"
#include "rpc/task/text.h"

namespace abacus {
namespace {

constexpr std::string_view kMarkName = "claimed-by-abacus";
// A mount's process outlives its unmounting by a moment.
constexpr Duration kLockPause = 20ms;
constexpr int kLockPauses = 150;

Result<Descriptor> lockPatiently(const std::string& path) {
  for (int pauses = 0;; ++pauses) {
    Result<Descriptor> lock = lockDirectory(path);
    if (lock.code() != EWOULDBLOCK) return lock;
    if (pauses == kLockPauses)
      return Error{EBUSY, "it is in use by another mount; give each a directory of its own"};
    std::this_thread::sleep_for(kLockPause);
  }
}

Status checkUnused(const std::string& path) {
  const std::vector<std::string> names = TRY(listDirectory(path));
  for (const std::string& name : names) {
    if (name != "lost+found" && name != concat(kMarkName, kDraftSuffix))
      return Error{ENOTEMPTY, concat("it holds ", name, "; give an empty or a new directory")};
  }
  return Done{};
}

Status checkMark(const std::string& mark, std::string_view purpose, const std::string& volume) {
  const std::vector<std::string> lines = split(mark, '\n');
  if (lines.size() != 2 || lines[1].size() != volume.size())
    return Error{EIO, concat("its file ", kMarkName, " is damaged; give another directory")};
  if (lines[0] != purpose)
    return Error{EINVAL, concat("it is marked as a ", lines[0], "; give another directory")};
  if (lines[1] != volume) return Error{EINVAL, "it is from another volume; give another directory"};
  return Done{};
}

Result<Descriptor> claim(const std::string& path, std::string_view purpose,
                         const std::string& volume) {
  TRY(makeDirectories(path));
  Descriptor lock = TRY(lockPatiently(path));
  struct stat status {};
  if (fstat(lock.get(), &status) != 0) return systemError("cannot look at it");
  if (status.st_uid != geteuid())
    return Error{EACCES, concat("it belongs to user ", status.st_uid, ", who could read it")};
  if ((status.st_mode & S_IWUSR) == 0 || access(path.c_str(), W_OK) != 0)
    return Error{EROFS, "it is read-only"};

  const std::string markPath = concat(path, '/', kMarkName);
  const Result<std::string> mark = readFile(markPath, 4 * kKiB);
  if (!mark && mark.code() != ENOENT) return mark.error();
  TRY(mark ? checkMark(*mark, purpose, volume) : checkUnused(path));
  if (fchmod(lock.get(), S_IRWXU) != 0) return systemError("cannot close it to other users");
  if (!mark) TRY(replaceFile(markPath, concat(purpose, '\n', volume, '\n')));
  return lock;
}

}  // namespace

Result<Descriptor> claimDirectory(const std::string& path, std::string_view purpose,
                                  const std::string& volume) {
  Result<Descriptor> lock = claim(path, purpose, volume);
  if (lock) return lock;
  return Error{lock.code(),
               concat("cannot use ", path, " for the ", purpose, ": ", lock.error().describe())};
}

}  // namespace abacus
