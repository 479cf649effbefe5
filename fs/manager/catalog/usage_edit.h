#pragma once

#include <map>

#include "fs/manager/catalog/namespace.h"

namespace abacus::catalog {

// Works out how one change to some inodes changes the usage of the directories above them.
class UsageEdit {
 public:
  explicit UsageEdit(Namespace& names) : names_(names) {}

  // A record is null if the inode has no name before, or after.
  void note(InodeId id, const Inode* before, const Inode* after);

  struct Change {
    Total before;
    Total after;
  };
  // For each directory whose usage may have changed.
  std::map<InodeId, Change> finish();

 private:
  struct Move {
    InodeId directory{};
    InodeId from{};
    InodeId to{};
  };

  Change& totalOf(InodeId directory);
  void spread(InodeId directory, const Total& added);

  Namespace& names_;
  std::vector<Move> moves_;
  // What each directory gains by its other entries, which may be less than nothing.
  std::map<InodeId, Total> direct_;
  Namespace::Parents parents_;
  std::map<InodeId, Change> totals_;
};

}  // namespace abacus::catalog
