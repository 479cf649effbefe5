#pragma once

#include <map>
#include <set>

#include "volume/inode.h"

namespace abacus::upkeep {

// Decides, file by file, which should get a new layout and on which servers. It counts each move
// that it proposes as made, so that one cycle of the mover spreads the files evenly.
class MovePlanner {
 public:
  struct Move {
    MoveReason reason = MoveReason::kNone;
    // Its content is still the old one. With no servers, its groups are yet to be chosen.
    Layout layout;
  };

  // `overdue` are the servers that have been down for longer than the grace period.
  // It keeps `table`. `regrouping` says that places in groups are still being taken from such
  // servers.
  MovePlanner(VolumeMap map, const GroupTable& table, std::set<ServerId> overdue, bool regrouping);

  // The reason is kNone if the file is fine where it is. Fails if it should move and cannot.
  Result<Move> plan(const Inode& file);

 private:
  MoveReason reasonToLeave(ServerId server) const;
  double fullness(ServerId server, int64_t addedBytes = 0) const;
  std::optional<ServerId> emptiestOutside(const Layout& layout, bool onlyFilling) const;
  bool isStranded(const Layout& layout) const;
  Result<Move> planInGroups(const Inode& file) const;
  Result<Move> reshape(const Inode& file) const;
  Result<Move> evacuate(const Layout& layout) const;
  Move rebalance(const Inode& file) const;
  void account(const Inode& file, const Layout& layout, int64_t sign);

  VolumeMap map_;
  const GroupTable& table_;
  std::set<ServerId> overdue_;
  bool regrouping_;
  // A few sparse files can claim more than an integer holds.
  std::map<ServerId, double> addedBytes_;
};

// Whether the file's layout has the shape that its template asks for.
inline bool matchesTemplate(const Inode& file) {
  return file.stack.dataUnits == 0 || (file.stack.dataUnits == file.layout.dataUnits &&
                                       file.stack.parityUnits == file.layout.parityUnits &&
                                       file.stack.compressed == file.layout.compressed);
}

}  // namespace abacus::upkeep
