#pragma once

#include <unordered_map>

#include "fs/manager/catalog/parts.h"

namespace abacus::versions {

using catalog::kNow;
using catalog::Moment;

// The place of one entry.
struct Name {
  InodeId directory{};
  std::string text;

  bool operator==(const Name&) const = default;
  bool operator<(const Name& other) const {
    return std::tie(directory, text) < std::tie(other.directory, other.text);
  }
};

// Lets the manager's other tasks run now and then, in a long loop that has nothing to wait for.
class Pace {
 public:
  Task<> step() {
    if (++steps_ % kStepsAtOnce == 0) co_await yield();
  }

 private:
  static constexpr size_t kStepsAtOnce = 128;
  size_t steps_ = 0;
};

// One version of the tree beneath a directory. It remembers what it has read of the directories, so
// it is for a tree that is not changing.
class TreeAt {
 public:
  // With `fork`, the tree is that fork's, and every inode goes by its number in the origin.
  template <typename Parts>
  TreeAt(const Parts& parts, InodeId root, Moment at, Moment fork = {})
      : names_(parts.names), versions_(parts.versions), at_(at), fork_(fork), root_(shown(root)) {}

  InodeId root() const { return root_; }
  // The number that an inode of the catalog goes by here.
  InodeId shown(InodeId stored);
  // In a snapshot: lets a file go by a new number from now on, and gives that.
  InodeId renumber(InodeId file);

  // Nothing unless the inode has a name, here or elsewhere.
  Result<std::optional<Inode>> anywhere(InodeId id);
  // Nothing unless it has a name in this tree.
  Result<std::optional<Inode>> inode(InodeId id);
  Result<bool> has(InodeId id, const Inode& record);
  Result<bool> hasDirectory(InodeId directory);
  Result<std::optional<Entry>> entry(const Name& name);
  Task<Result<std::vector<NamedEntry>>> list(InodeId directory);

  // Those in this tree. It reads a whole directory only for hard links, and for inodes that an
  // older release named.
  Task<Result<std::vector<Name>>> namesOf(InodeId id, size_t most = SIZE_MAX);
  // From the root, which is itself ".". Empty if the tree does not have it.
  Task<Result<std::string>> pathOf(InodeId id);
  Task<Result<std::string>> pathOf(Name name);

 private:
  InodeId stored(InodeId id);

  catalog::Namespace& names_;
  catalog::VersionTable& versions_;
  Moment at_;
  Moment fork_;
  // Each of a renumbered file's two numbers leads to the other.
  std::unordered_map<InodeId, InodeId> swapped_;
  InodeId root_;
  std::unordered_map<InodeId, bool> directories_;
  std::unordered_map<InodeId, Name> places_;
};

// How one inode differs between two versions, apart from its names.
struct Difference {
  bool data = false;
  // Its mode, owner or extended attributes, or a directory's template.
  bool attributes = false;
  bool time = false;

  // A change of the time alone is never in conflict.
  bool matters() const { return data || attributes; }
  static Difference between(const Inode& one, const Inode& other);
};

inline InodeId inodeIn(const std::optional<Entry>& entry) {
  return entry ? entry->inode : InodeId{};
}

}  // namespace abacus::versions
