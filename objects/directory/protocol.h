#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "volume/inode.h"

// The requests that a directory object answers. The kernel or the library has checked the caller's
// permissions already; each operation checks everything else, against the state that it changes.
// ESTALE means that an inode named in the request no longer exists.
namespace abacus::directory {

struct Found {
  InodeId inode{};
  Inode record;
};

struct Lookup {
  static constexpr std::string_view kName = "directory.lookup";
  using Reply = Found;
  InodeId parent{};
  std::string name;
};

struct Stat {
  static constexpr std::string_view kName = "directory.stat";
  using Reply = Inode;
  InodeId inode{};
};

struct Page {
  InodeId parent{};
  std::vector<NamedEntry> entries;
  // The name to go on after, or nothing at the end.
  std::optional<std::string> next;
};

constexpr size_t kListedAtOnce = 512;

// Entries in the order of their names.
struct List {
  static constexpr std::string_view kName = "directory.list";
  using Reply = Page;
  InodeId directory{};
  std::string after;
  // The caller is likely to look at the entries' inodes too.
  bool attributes = false;
};

// Makes an inode of any type.
struct Create {
  static constexpr std::string_view kName = "directory.create";
  using Reply = Found;
  RequestId id;
  InodeId parent{};
  std::string name;
  uint32_t mode = 0;
  // Applies unless the parent has a default ACL.
  uint32_t umask = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t device = 0;
  std::string target;
  // For a file or directory, instead of the parent's.
  std::optional<Template> stack;
};

struct Link {
  static constexpr std::string_view kName = "directory.link";
  using Reply = Found;
  RequestId id;
  InodeId parent{};
  std::string name;
  InodeId inode{};
};

struct Remove {
  static constexpr std::string_view kName = "directory.remove";
  using Reply = Done;
  RequestId id;
  InodeId parent{};
  std::string name;
  bool directory = false;
};

enum class RenameMode : uint8_t { kReplace, kNoReplace, kExchange };
constexpr RenameMode lastOf(RenameMode) { return RenameMode::kExchange; }

struct Renamed {
  InodeId moved{};
  // What was under the new name, if anything.
  InodeId displaced{};
};

struct Rename {
  static constexpr std::string_view kName = "directory.rename";
  using Reply = Renamed;
  RequestId id;
  InodeId parent{};
  std::string name;
  InodeId newParent{};
  std::string newName;
  RenameMode mode = RenameMode::kReplace;
};

// The next four are requests of their own, and not new fields of those above, so that a host of
// release 0.1.0 refuses them with EPROTO. It would ignore a field, and do something else.

// Renames, and in the same step leaves a whiteout under the old name, as overlayfs needs.
struct RenameLeavingWhiteout {
  static constexpr std::string_view kName = "directory.rename-leaving-whiteout";
  using Reply = Renamed;
  RequestId id;
  InodeId parent{};
  std::string name;
  InodeId newParent{};
  std::string newName;
  bool replace = true;
  // The whiteout's owner.
  uint32_t uid = 0;
  uint32_t gid = 0;
};

// Makes a regular file with no name, as O_TMPFILE does. It inherits from `parent`.
struct CreateUnnamed {
  static constexpr std::string_view kName = "directory.create-unnamed";
  using Reply = Found;
  RequestId id;
  InodeId parent{};
  uint32_t mode = 0;
  uint32_t umask = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
};

// As Link, but also for a file that CreateUnnamed made.
struct LinkUnnamed {
  static constexpr std::string_view kName = "directory.link-unnamed";
  using Reply = Found;
  RequestId id;
  InodeId parent{};
  std::string name;
  InodeId inode{};
};

// Makes such a file an unlinked one, which every manager deletes. Does nothing if it has a name.
struct RemoveUnnamed {
  static constexpr std::string_view kName = "directory.remove-unnamed";
  using Reply = Done;
  RequestId id;
  InodeId inode{};
};

// Sets the change time too, except with `onlyAccessed`.
struct SetAttributes {
  static constexpr std::string_view kName = "directory.set-attributes";
  using Reply = Inode;
  RequestId id;
  InodeId inode{};
  std::optional<uint32_t> mode;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<FileTime> atime;
  std::optional<FileTime> mtime;
  bool atimeNow = false;
  bool mtimeNow = false;
  // For a directory.
  std::optional<Template> stack;
  // The inode was read: sets the access time to now, and nothing else.
  bool onlyAccessed = false;
};

// With no value, removes it. An access ACL and the mode are kept in step.
struct SetXattr {
  static constexpr std::string_view kName = "directory.set-xattr";
  using Reply = Done;
  RequestId id;
  InodeId inode{};
  std::string name;
  std::optional<std::string> value;
  bool mustBeNew = false;
  bool mustExist = false;
  // The caller is outside the file's group, so changing the ACL drops the set-group-id bit.
  bool clearSetGid = false;
};

// What a restricted client's directory object answers while it is on that client. It must be moved
// to a server, which checks the credential's rights.
constexpr int kOnlyOnServer = EREMOTE;

}  // namespace abacus::directory
