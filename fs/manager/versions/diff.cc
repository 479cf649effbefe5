#include "fs/manager/versions/diff.h"

#include <algorithm>
#include <map>

namespace abacus::versions {
namespace {

struct Moves {
  uint16_t type = 0;
  std::vector<Name> lost;
  std::vector<Name> gained;
};

Task<Result<std::map<InodeId, Moves>>> movesOf(const std::set<Name>& names, TreeAt& before,
                                               TreeAt& after) {
  std::map<InodeId, Moves> moves;
  Pace pace;
  for (const Name& name : names) {
    co_await pace.step();
    const std::optional<Entry> was = CO_TRY(before.entry(name));
    const std::optional<Entry> is = CO_TRY(after.entry(name));
    if (inodeIn(was) == inodeIn(is)) continue;
    for (const auto& [entry, list] :
         {std::pair(was, &Moves::lost), std::pair(is, &Moves::gained)}) {
      if (!entry) continue;
      moves[entry->inode].type = entry->type;
      (moves[entry->inode].*list).push_back(name);
    }
  }
  co_return std::move(moves);
}

Task<Status> addMoves(const Moves& moves, TreeAt& before, TreeAt& after,
                      std::vector<Change>& found) {
  for (size_t i = 0; i < std::max(moves.lost.size(), moves.gained.size()); ++i) {
    Change change{ChangeKind::kRenamed, moves.type};
    if (i < moves.lost.size()) change.oldPath = CO_TRY(co_await before.pathOf(moves.lost[i]));
    if (i < moves.gained.size()) change.path = CO_TRY(co_await after.pathOf(moves.gained[i]));
    if (i >= moves.lost.size()) change.kind = ChangeKind::kAdded;
    if (i >= moves.gained.size()) change = {ChangeKind::kRemoved, moves.type, change.oldPath};
    found.push_back(std::move(change));
  }
  co_return Done{};
}

// An editor saves by renaming a new file over the old one.
std::vector<Change> withReplacementsJoined(std::vector<Change> sorted) {
  std::vector<Change> joined;
  for (Change& change : sorted) {
    const bool replaced = !joined.empty() && joined.back().kind == ChangeKind::kAdded &&
                          change.kind == ChangeKind::kRemoved &&
                          joined.back().path == change.path && joined.back().type == change.type &&
                          !S_ISDIR(change.type);
    if (replaced) {
      joined.back().kind = ChangeKind::kChanged;
    } else {
      joined.push_back(std::move(change));
    }
  }
  return joined;
}

}  // namespace

Task<Result<std::vector<Change>>> describeChanges(ChangeSet changes, TreeAt& before,
                                                  TreeAt& after) {
  std::vector<Change> found;
  Pace pace;
  const std::map<InodeId, Moves> moves = CO_TRY(co_await movesOf(changes.names, before, after));
  for (const auto& each : moves) {
    co_await pace.step();
    CO_TRY(co_await addMoves(each.second, before, after, found));
  }
  for (const InodeId id : changes.inodes) {
    co_await pace.step();
    const std::optional<Inode> was = CO_TRY(before.inode(id));
    if (!was) continue;
    const std::optional<Inode> is = CO_TRY(after.inode(id));
    if (!is) continue;
    const Difference difference = Difference::between(*was, *is);
    if (!difference.matters() && (!difference.time || is->isDirectory())) continue;
    std::string path = CO_TRY(co_await after.pathOf(id));
    found.push_back(
        {ChangeKind::kChanged, static_cast<uint16_t>(is->mode & S_IFMT), std::move(path)});
  }
  // What moves in the live tree meanwhile may have no path.
  std::erase_if(found, [](const Change& change) { return change.path.empty(); });
  std::sort(found.begin(), found.end(), [](const Change& one, const Change& other) {
    return std::tie(one.path, one.kind) < std::tie(other.path, other.kind);
  });
  co_return withReplacementsJoined(std::move(found));
}

}  // namespace abacus::versions
