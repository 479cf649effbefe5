#include "fs/manager/versions/rewrite.h"

#include <algorithm>

#include "fs/manager/catalog/edit.h"
#include "fs/manager/records.h"
#include "fs/manager/versions/change_set.h"
#include "volume/sharing.h"

namespace abacus::versions {
namespace {

constexpr size_t kRewrittenAtOnce = 1024;

Task<Status> writePages(catalog::Parts parts, const Rewrite& rewrite,
                        const std::function<void(Batch&)>& finish) {
  auto step = rewrite.steps.begin();
  auto entry = rewrite.entries.begin();
  for (;;) {
    catalog::Edit edit(parts);
    std::vector<InodeId> revived;
    size_t room = kRewrittenAtOnce;
    for (; room > 0 && step != rewrite.steps.end(); --room, ++step) {
      Inode record = CO_TRY(rewrite.recordOf(step->inode));
      if (catalog::canShare(record)) record.layout = frozen(std::move(record.layout), record.size);
      if (record.links != 0) revived.push_back(step->inode);
      edit.put(step->inode, std::move(record));
    }
    for (; room > 0 && entry != rewrite.entries.end(); --room, ++entry)
      edit.setEntry(entry->directory, entry->name, entry->entry);
    Batch batch;
    for (const InodeId inode : revived) parts.orphans.revive(inode, batch);
    edit.apply(batch);
    const bool last = step == rewrite.steps.end() && entry == rewrite.entries.end();
    if (last) finish(batch);
    parts.index.write(batch);
    if (last) break;
    co_await parts.index.sync();
  }
  for (const Rewrite::Step& each : rewrite.steps) parts.orphans.noteUnused(each.inode);
  co_return Done{};
}

Result<int64_t> depthAt(catalog::Namespace& names, InodeId directory, InodeId root, Moment at) {
  std::set<InodeId> above;
  while (directory != root && above.insert(directory).second) {
    const std::optional<Inode> record = TRY(names.inode(directory, at));
    if (record) directory = record->parent;
  }
  return static_cast<int64_t>(above.size());
}

// The record as the snapshot has it, or else the present one without its names.
Result<Inode> undoneRecord(catalog::Namespace& names, InodeId id, Moment undo) {
  std::optional<Inode> old = TRY(names.inode(id, undo));
  if (old) return std::move(*old);
  Inode record = TRY(names.committed(id));
  record.links = 0;
  record.entries = 0;
  return record;
}

}  // namespace

int64_t depthOf(catalog::Namespace& names, InodeId directory) {
  int64_t depth = 0;
  names.climb(directory, nullptr, [&](InodeId /*above*/) { return ++depth != 0; });
  return depth;
}

// A large one would hold up the manager, so it goes in pages, behind a snapshot to go back to.
Task<Status> applyRewrite(catalog::Parts parts, Rewrite rewrite,
                          std::function<void(Batch&)> finish) {
  std::sort(rewrite.steps.begin(), rewrite.steps.end());
  if (rewrite.steps.size() + rewrite.entries.size() <= kRewrittenAtOnce)
    co_return co_await writePages(parts, rewrite, finish);
  Batch begun;
  const Moment undo = parts.versions.addUndo(rewrite.root, begun);
  parts.index.write(begun);
  const std::function<void(Batch&)> end = [&](Batch& batch) {
    parts.versions.dropUndo(undo, batch);
    finish(batch);
  };
  const Status written = co_await writePages(parts, rewrite, end);
  if (!written) CO_TRY(co_await undoRewrite(parts, undo));
  co_return written;
}

Task<Status> undoRewrite(catalog::Parts parts, Moment undo) {
  using Kind = Rewrite::Step::Kind;
  Rewrite back{parts.versions.snapshot(undo)->root};
  back.recordOf = [&](InodeId id) { return undoneRecord(parts.names, id, undo); };
  std::set<std::string> keys;
  const KeyVisitor add = [&](const std::string& key, Moment) { return keys.insert(key), true; };
  CO_TRY(co_await forEachChangedKey(parts, undo, kNow, "", add));
  Pace pace;
  for (const std::string& key : keys) {
    co_await pace.step();
    const Name name = nameInKey(key);
    if (key[0] == catalog::kEntryKey) {
      const std::optional<Entry> entry = CO_TRY(parts.names.entry(name.directory, name.text, undo));
      back.entries.push_back({name.directory, name.text, entry});
    }
    if (key[0] != catalog::kInodeKey) continue;
    const InodeId id = name.directory;
    const Result<Inode> record = back.recordOf(id);
    if (record.code() == ESTALE) continue;
    if (!record) co_return record.error();
    if (!record->isDirectory()) {
      back.steps.push_back({Kind::kFile, 0, id});
    } else if (record->links == 0) {
      back.steps.push_back({Kind::kRemovedDirectory, -depthOf(parts.names, id), id});
    } else {
      const int64_t depth = CO_TRY(depthAt(parts.names, id, back.root, undo));
      back.steps.push_back({Kind::kDirectory, depth, id});
    }
  }
  std::sort(back.steps.begin(), back.steps.end());
  const std::function<void(Batch&)> end = [&](Batch& batch) {
    parts.versions.dropUndo(undo, batch);
  };
  co_return co_await writePages(parts, back, end);
}

}  // namespace abacus::versions
