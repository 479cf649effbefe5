#include "fs/manager/catalog/share_edit.h"

#include "fs/manager/records.h"
#include "rpc/task/log.h"
#include "volume/spans.h"
#include "volume/sparse.h"

namespace abacus::catalog {

void addRun(ShareChanges& changes, const ContentPart& run, int64_t count) {
  changes[run.firstStripe] += count;
  changes[run.endStripe] -= count;
}

std::vector<ShareStep> stepsOf(const ShareChanges& changes) {
  std::vector<ShareStep> steps;
  int64_t sum = 0;
  for (const auto& [stripe, change] : changes) {
    sum += change;
    const auto count = static_cast<uint64_t>(std::max<int64_t>(sum, 0));
    if (count != (steps.empty() ? 0 : steps.back().count)) steps.push_back({stripe, count});
  }
  return steps;
}

void ShareEdit::release(const ContentPart& run) {
  Content& content = contents_[run.content()];
  addRun(content.changes, run, -1);
  content.released.push_back({run.firstStripe, run.endStripe - run.firstStripe});
}

void ShareEdit::disown(const ContentId& content, const std::set<GroupId>& groups) {
  if (content.generation == kNoGeneration) return;
  contents_[content].released.push_back({0, kNoLastStripe});
  contents_[content].groups.insert(groups.begin(), groups.end());
}

void ShareEdit::apply(Batch& batch) {
  for (auto& [id, content] : contents_) apply(id, content, batch);
  contents_.clear();
}

void ShareEdit::apply(const ContentId& id, Content& content, Batch& batch) {
  std::erase_if(content.changes, [](const auto& each) { return each.second == 0; });
  if (content.changes.empty() && content.groups.empty()) return;
  const std::string key = makeKey(kShareKey, id.inode, id.generation);
  const auto saved = load<ShareRecord>(index_, key);
  if (!saved)
    return logWarning("the count of some data of inode ", id.inode, " is damaged, so it is kept");
  if (*saved) {
    uint64_t before = 0;
    for (const ShareStep& step : (*saved)->steps)
      content.changes[step.firstStripe] +=
          static_cast<int64_t>(step.count - std::exchange(before, step.count));
    content.groups.insert((*saved)->groups.begin(), (*saved)->groups.end());
  }
  const ShareRecord record{stepsOf(content.changes),
                           {content.groups.begin(), content.groups.end()}};
  if (record.steps.empty()) {
    if (*saved) batch.erase(key);
    return ledger_.discard({id.inode, id.generation}, content.groups, batch);
  }
  batch.put(key, encodeRecord(record));
  store::Ranges counted;
  for (auto step = record.steps.begin(); step + 1 < record.steps.end(); ++step) {
    if (step->count != 0)
      counted.push_back({step->firstStripe, step[1].firstStripe - step->firstStripe});
  }
  for (const Range unused : store::subtract(store::unite(std::move(content.released)), counted))
    ledger_.discard({id.inode, id.generation, unused.offset, unused.end()}, content.groups, batch);
}

bool isShared(Index& index, const ContentId& content) {
  const auto record = index.get(makeKey(kShareKey, content.inode, content.generation));
  return !record || *record;
}

bool hasSharedContent(Index& index, InodeId inode) {
  bool found = false;
  const Status scanned =
      index.scan(makeKey(kShareKey, inode), "", [&](auto /*key*/, auto /*value*/) {
        found = true;
        return false;
      });
  return found || !scanned;
}

}  // namespace abacus::catalog
