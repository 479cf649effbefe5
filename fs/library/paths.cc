#include "fs/library/paths.h"

#include <fcntl.h>
#include <unistd.h>

#include "volume/template.h"

namespace abacus::library {
namespace {

constexpr int kMostLinksFollowed = 40;
constexpr int kOpenFlags = O_ACCMODE | O_CREAT | O_EXCL | O_TRUNC | O_NOFOLLOW | O_SYNC | O_CLOEXEC;

Status checkPath(const std::string& path) {
  if (path.empty()) return Error{ENOENT};
  if (path.size() > kMaxTargetBytes) return Error{ENAMETOOLONG};
  if (path.find('\0') != std::string::npos) return Error{EINVAL, "a path cannot hold a NUL byte"};
  return Done{};
}

// Leaves the slashes that follow it. Empty if there is none.
std::string takeName(std::string& path) {
  path.erase(0, path.find_first_not_of('/'));
  std::string name = path.substr(0, path.find('/'));
  path.erase(0, name.size());
  return name;
}

}  // namespace

Task<Result<Paths::Place>> Paths::resolve(std::string path, Follow follow) {
  CO_TRY(checkPath(path));
  std::vector<directory::Found> trail{{client_.root()}};
  trail[0].record = CO_TRY(co_await client_.stat(client_.root()));
  for (int links = 0;;) {
    const std::string name = takeName(path);
    if (name.empty()) co_return Place{trail.back(), "", trail.back()};
    if (!user_.may(trail.back().record, X_OK)) co_return Error{EACCES};
    if (name == ".." && trail.size() > 1) trail.pop_back();
    if (name == "." || name == "..") continue;

    const bool last = path.find_first_not_of('/') == std::string::npos;
    Result<directory::Found> found = co_await client_.lookup(trail.back().inode, name);
    if (last && found.code() == ENOENT) co_return Place{trail.back(), name, {}, !path.empty()};
    if (!found) co_return found.error();
    const Inode& record = found->record;
    const bool follows =
        follow == Follow::kAlways || (follow == Follow::kUnlessSlashed && path.empty());
    if (S_ISLNK(record.mode) && (follows || !last)) {
      if (++links > kMostLinksFollowed) co_return Error{ELOOP};
      if (record.target.starts_with('/')) trail.resize(1);
      path.insert(0, record.target);
    } else if (last) {
      co_return Place{trail.back(), name, found.take(), !path.empty()};
    } else if (record.isDirectory()) {
      trail.push_back(found.take());
    } else {
      co_return Error{ENOTDIR};
    }
  }
}

Task<Result<directory::Found>> Paths::find(std::string path, bool follow) {
  const Follow rule = follow || path.ends_with('/') ? Follow::kAlways : Follow::kNever;
  const Place place = CO_TRY(co_await resolve(path, rule));
  if (!place.entry) co_return Error{ENOENT};
  if (place.endsInSlash && !place.entry->record.isDirectory()) co_return Error{ENOTDIR};
  co_return *place.entry;
}

Status Paths::checkNew(const Place& place, bool directory) const {
  if (place.entry) return Error{EEXIST};
  if (place.endsInSlash && !directory) return Error{ENOENT};
  if (!user_.may(place.parent.record, W_OK | X_OK)) return Error{EACCES};
  return Done{};
}

Status Paths::checkRemovable(const Place& place) const {
  if (!place.entry) return Error{ENOENT};
  if (place.name.empty()) return Error{EINVAL, "the path must end in a name"};
  if (place.endsInSlash && !place.entry->record.isDirectory()) return Error{ENOTDIR};
  const Inode& parent = place.parent.record;
  if (!user_.may(parent, W_OK | X_OK)) return Error{EACCES};
  const bool sticky = (parent.mode & S_ISVTX) != 0;
  if (sticky && !user_.owns(parent) && !user_.owns(place.entry->record)) return Error{EPERM};
  return Done{};
}

directory::Create Paths::creation(const Place& place, uint32_t mode) const {
  const Inode& parent = place.parent.record;
  if ((parent.mode & S_ISGID) != 0 && user_.uid != 0 && !user_.inGroup(parent.gid)) {
    mode &= ~static_cast<uint32_t>(S_ISGID);
  }
  return {{}, place.parent.inode, place.name, mode, umask_, user_.uid, user_.gid};
}

Task<Result<std::unique_ptr<OpenFile>>> Paths::open(std::string path, int flags, uint32_t mode,
                                                    std::string stack) {
  if ((flags & ~kOpenFlags) != 0 || (flags & O_ACCMODE) == O_ACCMODE) {
    co_return Error{EINVAL, "a flag is not supported; for O_APPEND, use File::append"};
  }
  std::optional<Template> chosen;
  if (!stack.empty()) chosen = CO_TRY(parseTemplate(stack));
  const bool creating = (flags & O_CREAT) != 0;
  const bool exclusive = creating && (flags & O_EXCL) != 0;
  Follow follow = creating ? Follow::kUnlessSlashed : Follow::kAlways;
  if (exclusive || ((flags & O_NOFOLLOW) != 0 && !path.ends_with('/'))) follow = Follow::kNever;
  // It goes round again if another client makes or removes the file in between.
  for (;;) {
    const Place place = CO_TRY(co_await resolve(path, follow));
    if (place.endsInSlash && creating) co_return Error{EISDIR};
    if (place.entry && !exclusive) {
      if (place.endsInSlash && !place.entry->record.isDirectory()) co_return Error{ENOTDIR};
      auto file = co_await openExisting(*place.entry, flags, chosen);
      if (file.code() != ESTALE) co_return file;
      continue;
    }
    if (!creating) co_return Error{ENOENT};
    CO_TRY(checkNew(place, false));
    if (chosen) CO_TRY(checkFits(*chosen, client_.map()));
    directory::Create request = creation(place, S_IFREG | (mode & ALLPERMS));
    request.stack = chosen;
    const Result<directory::Found> made = co_await client_.create(std::move(request));
    if (made.code() == EEXIST && !exclusive) continue;
    if (!made) co_return made.error();
    auto file = co_await client_.open(made->inode, user_.uid, (flags & O_ACCMODE) != O_RDONLY);
    if (file.code() != ESTALE) co_return file;
  }
}

Task<Result<std::unique_ptr<OpenFile>>> Paths::openExisting(directory::Found found, int flags,
                                                            std::optional<Template> stack) {
  const Inode& record = found.record;
  if (S_ISLNK(record.mode)) co_return Error{ELOOP};
  if (record.isDirectory()) co_return Error{EISDIR};
  if (!record.isFile()) co_return Error{ENXIO, "only a regular file can be opened"};
  const bool truncating = (flags & O_TRUNC) != 0;
  const bool writing = (flags & O_ACCMODE) != O_RDONLY || truncating;
  const bool converting = stack && *stack != record.stack;
  const int wanted =
      ((flags & O_ACCMODE) != O_WRONLY ? R_OK : 0) | (writing || converting ? W_OK : 0);
  if (!user_.may(record, wanted)) co_return Error{EACCES};
  if (converting) CO_TRY(checkFits(*stack, client_.map()));

  auto file = CO_TRY(co_await client_.open(found.inode, user_.uid, writing));
  if (truncating) CO_TRY(co_await file->resize(0));
  if (!converting) co_return std::move(file);
  // It is opened afresh, so that its stack is that of the new template.
  file.reset();
  CO_TRY(co_await client_.setTemplate(found.inode, *stack));
  co_return co_await client_.open(found.inode, user_.uid, writing);
}

Task<Result<std::vector<NamedEntry>>> Paths::list(std::string path) {
  const directory::Found found = CO_TRY(co_await find(std::move(path), true));
  if (!found.record.isDirectory()) co_return Error{ENOTDIR};
  if (!user_.may(found.record, R_OK)) co_return Error{EACCES};
  std::vector<NamedEntry> entries;
  for (std::optional<std::string> after = ""; after;) {
    const directory::Page page = CO_TRY(co_await client_.list(found.inode, *after));
    entries.insert(entries.end(), page.entries.begin(), page.entries.end());
    after = page.next;
  }
  co_return std::move(entries);
}

Task<Status> Paths::make(std::string path, uint32_t mode, std::string target) {
  if (S_ISLNK(mode)) CO_TRY(checkPath(target));
  const Place place = CO_TRY(co_await resolve(std::move(path), Follow::kNever));
  CO_TRY(checkNew(place, S_ISDIR(mode)));
  directory::Create request = creation(place, mode);
  request.target = std::move(target);
  CO_TRY(co_await client_.create(std::move(request)));
  co_return Done{};
}

Task<Status> Paths::remove(std::string path, bool directory) {
  const Place place = CO_TRY(co_await resolve(std::move(path), Follow::kNever));
  CO_TRY(checkRemovable(place));
  directory::Remove request{{}, place.parent.inode, place.name, directory};
  co_return co_await client_.remove(std::move(request));
}

Task<Status> Paths::rename(std::string from, std::string to) {
  const Place source = CO_TRY(co_await resolve(std::move(from), Follow::kNever));
  const Place target = CO_TRY(co_await resolve(std::move(to), Follow::kNever));
  CO_TRY(checkRemovable(source));
  const Inode& moved = source.entry->record;
  if (target.endsInSlash && !moved.isDirectory()) co_return Error{ENOTDIR};
  CO_TRY(target.entry ? checkRemovable(target) : checkNew(target, true));
  // A directory that changes its parent has its ".." rewritten.
  if (moved.isDirectory() && source.parent.inode != target.parent.inode &&
      !user_.may(moved, W_OK)) {
    co_return Error{EACCES};
  }
  directory::Rename request{{}, source.parent.inode, source.name, target.parent.inode, target.name};
  co_return co_await client_.rename(std::move(request));
}

Task<Status> Paths::link(std::string existing, std::string path) {
  const directory::Found found = CO_TRY(co_await find(std::move(existing), false));
  const Place place = CO_TRY(co_await resolve(std::move(path), Follow::kNever));
  CO_TRY(checkNew(place, false));
  // As under fs.protected_hardlinks.
  const Inode& record = found.record;
  const bool harmless =
      record.isFile() && (record.mode & (S_ISUID | S_ISGID)) == 0 && user_.may(record, R_OK | W_OK);
  if (record.isDirectory() || !(user_.owns(record) || harmless)) co_return Error{EPERM};
  directory::Link request{{}, place.parent.inode, place.name, found.inode};
  CO_TRY(co_await client_.link(std::move(request)));
  co_return Done{};
}

Task<Status> Paths::changeMode(std::string path, uint32_t mode) {
  const directory::Found found = CO_TRY(co_await find(std::move(path), true));
  if (!user_.owns(found.record)) co_return Error{EPERM};
  if (user_.uid != 0 && !user_.inGroup(found.record.gid)) mode &= ~static_cast<uint32_t>(S_ISGID);
  const directory::SetAttributes request{.inode = found.inode, .mode = mode};
  CO_TRY(co_await client_.setAttributes(request));
  co_return Done{};
}

// On a mount the template is a user attribute, and these are the rules for one.
Task<Status> Paths::setTemplate(std::string path, std::string stack) {
  const Template chosen = CO_TRY(parseTemplate(stack));
  const directory::Found found = CO_TRY(co_await find(std::move(path), true));
  const Inode& record = found.record;
  if (record.isDirectory() && (record.mode & S_ISVTX) != 0 && !user_.owns(record)) {
    co_return Error{EPERM};
  }
  if (!user_.may(record, W_OK)) co_return Error{EACCES};
  co_return co_await client_.setTemplate(found.inode, chosen);
}

Task<Status> Paths::makeView(std::string source, std::string path,
                             std::vector<filter::Spec> filters) {
  const Place from = CO_TRY(co_await resolve(source, Follow::kAlways));
  if (!from.entry) co_return Error{ENOENT, "its source, " + source + ", does not exist"};
  if (!from.entry->record.isFile()) co_return Error{EINVAL, source + " is not a regular file"};
  const ViewDefinition view{.directory = from.parent.inode,
                            .name = from.name,
                            .filters = std::move(filters),
                            .maker = user_};
  CO_TRY(co_await client_.checkView(view));
  const auto file =
      CO_TRY(co_await open(path, O_RDONLY | O_CREAT | O_EXCL, from.entry->record.mode & 0444, ""));
  const Status defined = co_await client_.defineView(file->id(), view);
  if (!defined) (void)co_await remove(path, false);
  co_return defined;
}

}  // namespace abacus::library
