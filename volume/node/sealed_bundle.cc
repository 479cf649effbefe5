#include "volume/node/sealed_bundle.h"

#include <algorithm>

#include "volume/allocation.h"

namespace abacus {

SealedBundle::SealedBundle(uint64_t round, std::vector<InodeChanges> changes,
                           std::function<void(const SealedBundle&)> onStored)
    : round_(round), onStored_(std::move(onStored)) {
  members_.reserve(changes.size());
  for (InodeChanges& each : changes) {
    const LeasedInode& inode = *each.inode;
    const bool expendable = inode.record.links == 0 || (inode.written.unborn && !each.published);
    // A receipt vouches for the data, and a file that is alone has nothing to keep waiting.
    const bool mayGoAhead = expendable && each.receipts.empty() && changes.size() > 1;
    const size_t flushes = each.data.size();
    members_.push_back({std::move(each), inode.record, inode.data, flushes, mayGoAhead});
    unstored_ += flushes;
    if (!mayGoAhead) awaited_ += flushes;
  }
  for (Member& member : members_) {
    for (const auto& data : member.changes.data) {
      flushes_.spawnUncharged(watch(member, data.get(), data->flush()));
    }
  }
}

Task<> SealedBundle::watch(Member& member, const LeasedData* data,
                           Task<LeasedData::Outcome> flush) {
  const LeasedData::Outcome outcome = co_await flush;
  if (!outcome.status && data == member.content.get() && outcome.soundSize < member.record.size) {
    shrinkFile(member.record, outcome.soundSize);
  }
  member.failed = member.failed || !outcome.status;
  --member.unstored;
  --unstored_;
  if (!member.mayGoAhead) --awaited_;
  onStored_(*this);
}

bool SealedBundle::awaitsRemovedFile() const {
  return std::any_of(members_.begin(), members_.end(), [](const Member& member) {
    return member.unstored != 0 && !member.mayGoAhead && member.record.links != 0 &&
           member.changes.inode->record.links == 0;
  });
}

// A file that this node removed is tied to its directory. One that another node removed is alone.
void SealedBundle::addFilesTo(std::vector<ChangeWatcher::Committed>& files) const {
  for (const Member& member : members_) {
    if (!member.record.isFile()) continue;
    const bool stored = !member.changes.data.empty() && member.unstored == 0 && !member.failed;
    files.push_back({member.id(), member.record.dataVersion, stored, member.failed,
                     member.record.links == 0 && members_.size() > 1});
  }
}

void SealedBundle::addTo(catalog::Commit& commit) {
  flushes_.cancel();
  for (Member& member : members_) {
    InodeChanges& changes = member.changes;
    member.wentAhead = member.unstored != 0;
    if (member.wentAhead && member.content && member.content->storedSize() < member.record.size) {
      shrinkFile(member.record, member.content->storedSize());
    }
    if (member.content) member.content->updateLayout(member.record.layout);
    commit.inodes.push_back({member.id(), changes.inode->written.unborn, std::move(member.record)});
    for (const auto& [name, entry] : changes.entries) {
      commit.entries.push_back({member.id(), name, entry});
    }
    // A content must not be deleted while writes to it are on their way, or they would leak.
    if (member.wentAhead) continue;
    for (const auto& data : changes.data) {
      for (Layout& layout : data->takeVacated()) commit.discarded.push_back(std::move(layout));
    }
    for (Layout& layout : changes.discarded) commit.discarded.push_back(std::move(layout));
  }
}

}  // namespace abacus
