#include "fs/manager/records.h"

namespace abacus::catalog {

Task<Status> scanInPages(Index& index, std::string prefix, Index::Visitor visit) {
  constexpr size_t kPageKeys = 1024;
  for (std::string from;; co_await yield()) {
    size_t count = 0;
    const std::string start = from;
    CO_TRY(index.scan(prefix, start, [&](std::string_view key, std::string_view value) {
      if (!visit(key, value)) return false;
      if (++count == kPageKeys) from = std::string(key) + '\0';
      return count < kPageKeys;
    }));
    if (count < kPageKeys) co_return Done{};
  }
}

}  // namespace abacus::catalog
