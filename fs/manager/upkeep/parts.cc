#include "fs/manager/upkeep/parts.h"

#include "fs/manager/records.h"

namespace abacus::upkeep {

std::optional<ScannedInode> inodeInRecord(std::string_view key, std::string_view value) {
  const bool old = key[0] == catalog::kOldValueKey;
  ScannedInode inode{keyNumber<InodeId>(key.substr(old ? 1 : 0), 0), {}, std::string(key)};
  if (!old && key.size() != 1 + sizeof(InodeId)) return std::nullopt;
  Result<catalog::OldValue> kept = catalog::OldValue{};
  if (old) kept = decodeRecord<catalog::OldValue>(value);
  if (!kept) return inode;
  if (old) value = kept->value;
  if (value.empty()) return std::nullopt;
  Result<Inode> record = decodeRecord<Inode>(value);
  if (record) inode.record = record.take();
  return inode;
}

Task<Result<std::vector<ScannedInode>>> InodeScan::next() {
  constexpr size_t kPage = 256;
  std::vector<ScannedInode> page;
  while (page.empty() && !prefixes_.empty()) {
    co_await yield();
    size_t count = 0;
    const std::string from = std::exchange(from_, {});
    CO_TRY(index_.scan(prefixes_.back(), from, [&](std::string_view key, std::string_view value) {
      if (auto inode = inodeInRecord(key, value)) page.push_back(std::move(*inode));
      if (++count == kPage) from_ = std::string(key) + '\0';
      return count < kPage;
    }));
    if (count < kPage) prefixes_.pop_back();
  }
  co_return std::move(page);
}

}  // namespace abacus::upkeep
