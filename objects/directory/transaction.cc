#include "objects/directory/transaction.h"

#include <algorithm>

#include "volume/alias.h"

namespace abacus::directory {

// Finds or adds what gather() must fetch for this inode, and for `name` in it. There is one request
// for each inode and name, and the first name shares the request for the inode itself.
catalog::Acquire& Transaction::need(InodeId inode, const std::string* name) {
  for (catalog::Acquire& each : needs_) {
    if (each.inode != inode) continue;
    if (name != nullptr && !each.name) each.name = *name;
    if (name == nullptr || *each.name == *name) return each;
  }
  catalog::Acquire& added = needs_.emplace_back(catalog::Acquire{inode, Lease::kShared});
  if (name != nullptr) added.name = *name;
  return added;
}

Result<std::shared_ptr<LeasedInode>> Transaction::use(InodeId inode, Lease lease) {
  if (std::find(gone_.begin(), gone_.end(), inode) != gone_.end()) return Error{ESTALE};
  if (lease == Lease::kExclusive && isInSnapshot(inode)) return snapshotIsReadOnly();
  Lease& needed = need(inode, nullptr).lease;
  needed = std::max(needed, lease);
  for (const Hold& hold : holds_) {
    if (hold->id == inode && hold->lease >= lease && metadata_.session().valid())
      return hold.inode();
  }
  const auto& leased = metadata_.leased(inode, lease);
  if (!leased) return Error{kNotCached};
  return leased;
}

Result<const Inode*> Transaction::read(InodeId inode) {
  for (const Staged& staged : staged_) {
    if (staged.id == inode) return &staged.record;
  }
  const auto leased = TRY(use(inode, Lease::kShared));
  return &leased->record;
}

Result<Inode*> Transaction::edit(InodeId inode) {
  for (Staged& staged : staged_) {
    if (staged.id == inode) return &staged.record;
  }
  const auto leased = TRY(use(inode, Lease::kExclusive));
  return &staged_.emplace_back(Staged{inode, leased, leased->record}).record;
}

void Transaction::expect(InodeId directory, const std::string& name, Lease childLease) {
  need(directory, &name).childLease = childLease;
}

Result<std::optional<Entry>> Transaction::find(InodeId directory, const std::string& name,
                                               Lease childLease) {
  if (name.size() > kMaxNameBytes) return Error{ENAMETOOLONG};
  if (name.empty() || name == "." || name == ".." ||
      name.find_first_of(std::string_view("/\0", 2)) != std::string::npos) {
    return Error{EINVAL};
  }
  expect(directory, name, childLease);
  const auto leased = TRY(use(directory, Lease::kShared));
  if (!leased->record.isDirectory()) return Error{ENOTDIR};
  const std::optional<Entry>* entry = leased->entries.find(name);
  if (entry == nullptr) return Error{kNotCached};
  return *entry;
}

const catalog::Standing& Transaction::standingOf(InodeId inode) const {
  const auto isIt = [inode](const Staged& staged) { return staged.id == inode; };
  return std::find_if(staged_.begin(), staged_.end(), isIt)->leased->standing;
}

Status Transaction::chargeFile(InodeId directory) {
  charged_ = standingOf(directory);
  if (!metadata_.credit().covers(*charged_, kOneFile)) return Error{kNeedsCredit};
  return Done{};
}

void Transaction::setEntry(InodeId directory, const std::string& name, std::optional<Entry> entry) {
  entries_.push_back({directory, name, entry});
}

void Transaction::create(InodeId inode, Inode record) {
  staged_.push_back({inode, nullptr, std::move(record)});
}

FileTime Transaction::now() {
  if (!now_) now_ = metadata_.now();
  return *now_;
}

std::shared_ptr<LeasedInode> Transaction::commit() {
  WriteBack& writeBack = metadata_.writeBack();
  if (charged_) metadata_.credit().spend(*charged_, kOneFile);
  for (Staged& staged : staged_) {
    if (!staged.leased) {
      staged.leased = metadata_.leases().create(staged.id, std::move(staged.record));
      const catalog::Standing& above = standingOf(staged.leased->record.parent);
      staged.leased->standing = {above.tree, above.quotas};
      continue;
    }
    staged.leased->record = std::move(staged.record);
    writeBack.noteRecord(staged.leased);
    for (const auto& [directory, name, entry] : entries_) {
      if (directory == staged.id) writeBack.noteEntry(staged.leased, name, entry);
    }
    metadata_.inodes().recharge(*staged.leased);
    const auto names = [&](const catalog::EntryChange& change) {
      return change.entry && change.entry->inode == staged.id;
    };
    if (std::any_of(entries_.begin(), entries_.end(), names)) publish(staged.leased);
  }
  if (staged_.empty()) return nullptr;
  for (const Staged& staged : staged_) writeBack.tie(staged_.front().leased, staged.leased);
  return staged_.front().leased;
}

// Moving a directory was found to make no loop by reading the directories above its new place. That
// holds in the catalog only if their own moves get there no later.
void Transaction::publish(const std::shared_ptr<LeasedInode>& inode) {
  WriteBack& writeBack = metadata_.writeBack();
  writeBack.notePublished(inode);
  if (!inode->record.isDirectory()) return;
  for (const catalog::Acquire& used : needs_) {
    const std::shared_ptr<LeasedInode> other = metadata_.known(used.inode);
    if (other && !WriteBack::isDurable(*other)) writeBack.tie(inode, other);
  }
}

// Holds are taken in the order of the inodes' ids, each at its final strength. So two nodes never
// wait for each other, and an operation that needs several leases is not starved by recalls.
Task<Status> Transaction::gather() {
  staged_.clear();
  entries_.clear();
  charged_.reset();
  now_.reset();
  holds_.clear();
  std::stable_sort(needs_.begin(), needs_.end(),
                   [](const auto& a, const auto& b) { return a.inode < b.inode; });
  for (const catalog::Acquire& each : needs_) {
    if (!holds_.empty() && holds_.back()->id == each.inode) {
      // This is a second name in a directory that is held already. Asking for another hold could
      // wait for a recall that the first one blocks, so only the entry is fetched.
      if (holds_.back()->entries.find(*each.name) != nullptr) continue;
      const Status fetched = co_await metadata_.session().call(each);
      if (fetched.code() == EIO) co_return fetched;
      continue;
    }
    Result<Hold> hold = co_await metadata_.leases().hold(each);
    if (hold) {
      holds_.push_back(hold.take());
    } else if (hold.code() == ESTALE) {
      gone_.push_back(each.inode);
    } else {
      co_return hold.error();
    }
  }
  co_return Done{};
}

}  // namespace abacus::directory
