#include "fs/store/freed_parts.h"

#include "fs/store/records.h"

namespace abacus::store {
namespace {

std::string freedKey(const ContentPart& part) {
  return makeKey(kFreedKey, part.inode, part.generation, part.firstStripe, part.endStripe);
}

}  // namespace

Status FreedParts::start() {
  const std::vector<ContentPart> first = TRY(after({}, 1));
  any_ = !first.empty();
  return Done{};
}

void FreedParts::add(const ContentPart& part) {
  any_ = true;
  Batch batch;
  batch.put(freedKey(part), "");
  index_.write(batch);
}

Status FreedParts::forget(const ContentId& content) {
  if (!any_) return Done{};
  Batch batch;
  TRY(index_.scan(makeKey(kFreedKey, content.inode, content.generation), "",
                  [&](std::string_view key, std::string_view /*value*/) {
                    batch.erase(std::string(key));
                    return true;
                  }));
  if (!batch.changes.empty()) index_.write(batch);
  return Done{};
}

Result<std::vector<ContentPart>> FreedParts::after(const ContentPart& last, size_t most) const {
  std::vector<ContentPart> parts;
  TRY(index_.scan(makeKey(kFreedKey), freedKey(last) + '\0',
                  [&](std::string_view key, std::string_view /*value*/) {
                    parts.push_back({keyNumber<InodeId>(key, 0), keyNumber(key, 1),
                                     keyNumber(key, 2), keyNumber(key, 3)});
                    return parts.size() < most;
                  }));
  return parts;
}

}  // namespace abacus::store
