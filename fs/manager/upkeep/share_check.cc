#include "fs/manager/upkeep/share_check.h"

#include "fs/manager/catalog/share_edit.h"

namespace abacus::upkeep {
namespace {

Task<Status> scanMoment(Index::Snapshot& moment, std::string prefix,
                        std::function<void(std::string_view, std::string_view)> visit) {
  constexpr size_t kPageKeys = 256;
  for (std::string from = prefix; !from.empty(); co_await yield()) {
    size_t count = 0;
    CO_TRY(moment.scan(std::exchange(from, {}), [&](std::string_view key, std::string_view value) {
      if (!key.starts_with(prefix)) return false;
      visit(key, value);
      if (++count == kPageKeys) from = std::string(key) + '\0';
      return count < kPageKeys;
    }));
  }
  co_return Done{};
}

}  // namespace

Task<Result<std::vector<Finding>>> checkShares(Index& index, size_t most) {
  co_await index.sync();
  const std::unique_ptr<Index::Snapshot> moment = index.snapshot();
  std::map<ContentId, catalog::ShareChanges> counted;
  const auto count = [&](std::string_view key, std::string_view value) {
    const std::optional<ScannedInode> inode = inodeInRecord(key, value);
    if (!inode || !inode->record || !catalog::canShare(*inode->record)) return;
    for (const ContentPart& run : inode->record->layout.shared)
      catalog::addRun(counted[run.content()], run, 1);
  };
  for (const std::string& prefix : InodeScan::prefixesOf(true))
    CO_TRY(co_await scanMoment(*moment, prefix, count));

  std::vector<Finding> findings;
  const auto report = [&](const ContentId& content, const char* detail) {
    if (findings.size() < most)
      findings.push_back({Condition::kInconsistent, content.inode, {}, detail});
  };
  const auto compare = [&](std::string_view key, std::string_view value) {
    const ContentId content{keyNumber<InodeId>(key, 0), keyNumber(key, 1)};
    const Result<catalog::ShareRecord> saved = decodeRecord<catalog::ShareRecord>(value);
    if (!saved || saved->steps != catalog::stepsOf(counted[content]))
      report(content, "the count of the files and snapshots that share its data is wrong");
    counted.erase(content);
  };
  CO_TRY(co_await scanMoment(*moment, makeKey(catalog::kShareKey), compare));
  for (const auto& [content, changes] : counted)
    report(content, "its data is shared, but has no count");
  co_return std::move(findings);
}

}  // namespace abacus::upkeep
