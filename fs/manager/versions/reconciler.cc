#include "fs/manager/versions/reconciler.h"

#include <algorithm>

namespace abacus::versions {
namespace {

Difference differenceOf(const std::optional<Inode>& one, const std::optional<Inode>& other) {
  return one && other ? Difference::between(*one, *other) : Difference{};
}

}  // namespace

Result<Reconciler::Item*> Reconciler::itemOf(InodeId id) {
  if (const auto found = items_.find(id); found != items_.end()) return &found->second;
  const std::optional<Inode> theirs = TRY(theirs_.inode(id));
  const std::optional<Inode> ours = TRY(ours_.anywhere(id));
  std::optional<Inode> base = ours;
  if (&base_ != &ours_) base = TRY(base_.inode(id));
  Item item{.theirChange = differenceOf(base, theirs),
            .ourChange = differenceOf(base, ours),
            .apart = differenceOf(ours, theirs)};
  // Restores have brought it back on both sides, so there is no telling which has changed it.
  if (!base) item.theirChange = item.ourChange = item.apart;
  const auto note = [&item](Facts& facts, const std::optional<Inode>& record) {
    if (!record) return;
    item.type = static_cast<uint16_t>(record->mode & S_IFMT);
    facts = {true, record->isDirectory() ? 1 : record->links, record->parent, record->entries,
             catalog::amountOf(*record)};
  };
  note(item.base, base);
  note(item.theirs, theirs);
  note(item.ours, ours);
  if (ours) {
    const bool inside = TRY(ours_.has(id, *ours));
    item.outside = !inside;
  }
  return &items_.emplace(id, std::move(item)).first->second;
}

Result<Reconciler::Slot*> Reconciler::slotOf(const Name& name) {
  if (const auto found = slots_.find(name); found != slots_.end()) return &found->second;
  const std::optional<Entry> ours = TRY(ours_.entry(name));
  const std::optional<Entry> theirs = TRY(theirs_.entry(name));
  std::optional<Entry> base = ours;
  if (&base_ != &ours_) base = TRY(base_.entry(name));
  return &slots_.emplace(name, Slot{inodeIn(base), inodeIn(theirs), ours}).first->second;
}

Status Reconciler::noteName(const Name& name) {
  const Slot* slot = TRY(slotOf(name));
  if (slot->base == slot->theirs) return Done{};
  if (slot->base != InodeId{}) {
    Item* item = TRY(itemOf(slot->base));
    item->lost.push_back(name);
  }
  if (slot->theirs != InodeId{}) {
    Item* item = TRY(itemOf(slot->theirs));
    item->gained.push_back(name);
  }
  return Done{};
}

void Reconciler::dispute(std::optional<Dispute> reported, InodeId ifOurs, InodeId ifTheirs) {
  if (reported) disputes_.push_back(std::move(*reported));
  const InodeId yielding = rules_.prefer == Prefer::kFork ? ifTheirs : ifOurs;
  if (yielding != InodeId{}) yielding_.insert(yielding);
}

Status Reconciler::judgeItem(InodeId id, Item& item) {
  using enum ConflictKind;
  if (!item.base.exists && !(item.theirs.exists && item.ours.exists)) return Done{};
  const auto isOurs = [&](const Name& name) { return inodeIn(slots_.at(name).ours) == id; };
  const size_t lostByBoth =
      item.lost.size() - std::count_if(item.lost.begin(), item.lost.end(), isOurs);
  const size_t gainedByBoth = std::count_if(item.gained.begin(), item.gained.end(), isOurs);
  const bool theyRenamed = item.gained.size() > gainedByBoth;
  const bool weRenamed = item.ours.names + lostByBoth > item.base.names + gainedByBoth;
  const Difference& theirs = item.theirChange;
  const Difference& ours = item.ourChange;
  const bool theyTouched = theirs.matters() || !item.gained.empty() || !item.lost.empty();

  if (item.outside) {
    item.side = Side::kOurs;
    if (!theyTouched) return Done{};
    if (rules_.prefer == Prefer::kFork)
      return Error{EXDEV, "something that the fork has changed has been moved out of its origin"};
    dispute(Dispute{kChangedAndRemoved, {}, id}, {}, {});
  } else if (!item.ours.exists) {
    if (item.theirs.exists && (theyRenamed || theirs.matters()))
      dispute(Dispute{kChangedAndRemoved, {}, id}, id, id);
  } else if (!item.theirs.exists) {
    if (weRenamed || ours.matters()) dispute(Dispute{kChangedAndRemoved, {}, id}, id, id);
  } else {
    if (item.base.exists ? lostByBoth > 0 && (theyRenamed || weRenamed) : theyRenamed && weRenamed)
      dispute(Dispute{kTwoRenames, {}, id}, id, id);
    if (item.bothChanged() || (rules_.strict && theirs.matters() && ours.matters()))
      dispute(Dispute{kBothChanged, {}, id}, {}, {});
  }
  return Done{};
}

// To a user, a file that has been replaced by a new one has changed.
void Reconciler::judgeSlot(const Name& name, const Slot& slot) {
  const InodeId ours = inodeIn(slot.ours);
  if (slot.base == slot.theirs || slot.base == ours) return;
  if (rules_.strict) {
    const bool removed = slot.theirs == InodeId{} || ours == InodeId{};
    const ConflictKind kind = slot.base == InodeId{}           ? ConflictKind::kMadeTwice
                              : removed && slot.theirs != ours ? ConflictKind::kChangedAndRemoved
                                                               : ConflictKind::kBothChanged;
    return dispute(Dispute{kind, name}, {}, {});
  }
  if (slot.base == InodeId{} || (slot.theirs == InodeId{}) == (ours == InodeId{})) return;
  const Item& old = items_.at(slot.base);
  // One side has removed it, and the other this name of it, which was no rename.
  if (!(old.ours.exists && old.theirs.exists) &&
      std::max(old.ours.names, old.theirs.names) < old.base.names)
    dispute(Dispute{ConflictKind::kChangedAndRemoved, name}, slot.theirs, ours);
}

Task<Status> Reconciler::takeSides() {
  const Side side = rules_.prefer == Prefer::kFork ? Side::kTheirs : Side::kOurs;
  bool anyYields = false;
  for (const InodeId id : std::exchange(yielding_, {})) {
    co_await pace_.step();
    Item* item = CO_TRY(itemOf(id));
    if (item->outside && side == Side::kTheirs)
      co_return Error{EXDEV,
                      "a directory that the fork has changed has been moved out of its origin"};
    anyYields = std::exchange(item->side, side) != side || anyYields;
    if (side == Side::kOurs) continue;
    item->lost = CO_TRY(co_await ours_.namesOf(id));
    item->gained = CO_TRY(co_await theirs_.namesOf(id));
  }
  if (!anyYields)
    co_return Error{EIO, "the catalog's entries contradict its inodes; run 'abacus check'"};
  co_return Done{};
}

Status Reconciler::place(InodeId id, const Item& item, const Name& name) {
  const Slot* slot = TRY(slotOf(name));
  const auto set = arranged_.find(name);
  const InodeId occupant = inodeIn(set != arranged_.end() ? set->second : slot->ours);
  if (occupant == InodeId{} || occupant == id) {
    arranged_[name] = Entry{id, item.type};
    return Done{};
  }
  std::optional<Dispute> reported;
  if (occupant != slot->base)
    reported = {slot->base == InodeId{} ? ConflictKind::kMadeTwice : ConflictKind::kBothChanged,
                name};
  dispute(std::move(reported), id, occupant);
  return Done{};
}

Task<Status> Reconciler::arrange() {
  arranged_.clear();
  for (const auto& each : items_) {
    co_await pace_.step();
    if (each.second.side == Side::kOurs) continue;
    for (const Name& name : each.second.lost) {
      const Slot* slot = CO_TRY(slotOf(name));
      if (inodeIn(slot->ours) == each.first) arranged_[name] = std::nullopt;
    }
  }
  for (const auto& each : items_) {
    co_await pace_.step();
    if (each.second.side == Side::kOurs) continue;
    for (const Name& name : each.second.gained) CO_TRY(place(each.first, each.second, name));
  }
  std::erase_if(arranged_, [this](const auto& each) {
    return inodeIn(each.second) == inodeIn(slots_.at(each.first).ours);
  });
  co_return Done{};
}

Task<Status> Reconciler::tally() {
  for (auto& [id, item] : items_) {
    item.added.clear();
    item.removed.clear();
    item.entriesChange = false;
    item.addedEntries = item.addedDirectories = 0;
  }
  for (const auto& each : arranged_) {
    co_await pace_.step();
    const Name& name = each.first;
    Item* directory = CO_TRY(itemOf(name.directory));
    directory->entriesChange = true;
    for (const int64_t sign : {-1, 1}) {
      const std::optional<Entry>& entry = sign < 0 ? slots_.at(name).ours : each.second;
      if (!entry) continue;
      Item* item = CO_TRY(itemOf(entry->inode));
      (sign < 0 ? item->removed : item->added).push_back(name);
      directory->addedEntries += sign;
      if (item->isDirectory()) directory->addedDirectories += sign;
    }
  }
  co_return Done{};
}

// Each side has moved a directory beneath one that the other moved.
Status Reconciler::checkLoop(InodeId id) {
  std::set<InodeId> way;
  InodeId at = id;
  while (at != ours_.root() && way.insert(at).second) {
    const Item* item = TRY(itemOf(at));
    if (!item->stays()) return Done{};
    at = item->parent();
  }
  if (at != id || id == ours_.root()) return Done{};
  dispute(Dispute{ConflictKind::kTwoRenames, {}, id}, id, {});
  for (const InodeId each : way) dispute({}, {}, each);
  return Done{};
}

Task<Status> Reconciler::checkDirectories() {
  using enum ConflictKind;
  for (const auto& each : items_) {
    co_await pace_.step();
    const InodeId id = each.first;
    const Item& item = each.second;
    for (const Name& name : item.added) {
      const Item& directory = items_.at(name.directory);
      if (directory.stays() && !directory.outside) continue;
      std::optional<Dispute> reported;
      if (directory.base.exists) reported = {kChangedAndRemoved, {}, name.directory};
      dispute(std::move(reported), id, name.directory);
    }
    if (!item.isDirectory()) continue;
    if (!item.added.empty()) CO_TRY(checkLoop(id));
    if (!item.ours.exists || item.stays() || item.ours.entries + item.addedEntries == 0) continue;
    dispute(Dispute{kChangedAndRemoved, {}, id}, id, {});
    if (rules_.prefer != Prefer::kFork) continue;
    const std::vector<NamedEntry> entries = CO_TRY(co_await ours_.list(id));
    for (const NamedEntry& left : entries) {
      if (!arranged_.contains({id, left.name})) dispute({}, {}, left.entry.inode);
    }
  }
  co_return Done{};
}

Task<Status> Reconciler::run(ChangeSet changes) {
  for (const InodeId id : changes.inodes) {
    co_await pace_.step();
    CO_TRY(itemOf(id));
  }
  for (const Name& name : changes.names) {
    co_await pace_.step();
    CO_TRY(noteName(name));
  }
  changes = {};
  for (auto& each : items_) {
    co_await pace_.step();
    CO_TRY(judgeItem(each.first, each.second));
  }
  for (const auto& [name, slot] : slots_) judgeSlot(name, slot);
  do {
    if (!yielding_.empty()) CO_TRY(co_await takeSides());
    CO_TRY(co_await arrange());
    if (!yielding_.empty()) continue;
    CO_TRY(co_await tally());
    CO_TRY(co_await checkDirectories());
  } while (!yielding_.empty());
  co_return Done{};
}

Task<Result<std::map<std::string, ConflictKind>>> Reconciler::conflicts() {
  std::map<std::string, ConflictKind> found;
  for (const Dispute& each : disputes_) {
    co_await pace_.step();
    std::string path;
    for (TreeAt* tree : {&base_, &theirs_, &ours_}) {
      Task<Result<std::string>> finding =
          each.name ? tree->pathOf(*each.name) : tree->pathOf(each.inode);
      path = CO_TRY(co_await finding);
      if (!path.empty()) break;
    }
    found.try_emplace(std::move(path), each.kind);
  }
  co_return std::move(found);
}

}  // namespace abacus::versions
