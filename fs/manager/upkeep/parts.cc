#include "fs/manager/upkeep/parts.h"

#include "fs/manager/records.h"

namespace abacus::upkeep {

Task<Result<std::vector<ScannedInode>>> inodesAfter(Index& index, InodeId after) {
  constexpr size_t kPage = 256;
  co_await yield();
  std::vector<ScannedInode> page;
  CO_TRY(index.scan(makeKey(catalog::kInodeKey), makeKey(catalog::kInodeKey, after) + '\0',
                    [&](std::string_view key, std::string_view value) {
                      // The next page would start before a longer key, and have it again.
                      if (key.size() != 1 + sizeof(InodeId)) return true;
                      ScannedInode& inode = page.emplace_back();
                      inode.id = keyNumber<InodeId>(key, 0);
                      Result<Inode> record = decodeRecord<Inode>(value);
                      if (record) inode.record = record.take();
                      return page.size() < kPage;
                    }));
  co_return std::move(page);
}

}  // namespace abacus::upkeep
