#include "fs/server/marker.h"

#include "rpc/system/os.h"
#include "rpc/task/bytes.h"
#include "rpc/task/text.h"

namespace abacus {

Result<std::optional<Marker::Fields>> Marker::read(const std::string& directory) const {
  const Error foreign{ENOTEMPTY, concat(directory, " holds something other than an AbacusFS ", kind,
                                        "; name an empty or new directory")};
  Result<std::vector<std::string>> names = listDirectory(directory);
  if (names.code() == ENOENT) return std::optional<Fields>();
  if (!names) return names.error();
  std::erase(*names, "lost+found");
  std::erase(*names, concat(fileName, kDraftSuffix));
  if (names->empty()) return std::optional<Fields>();

  const Result<std::string> text = readFile(concat(directory, '/', fileName), 64 * kKiB);
  if (text.code() == EACCES || text.code() == EIO) return text.error();
  const std::string heading = concat("AbacusFS ", kind, ' ');
  if (!text || !text->starts_with(heading)) return foreign;

  const std::vector<std::string> lines = split(*text, '\n');
  const Result<uint64_t> found = parseNumber(lines[0].substr(heading.size()));
  if (!found) return damaged(directory);
  if (*found > version) {
    return Error{ENOTSUP, concat(directory, " has format version ", *found,
                                 ", and this program reads up to ", version, "; upgrade abacus")};
  }
  Fields fields;
  for (size_t i = 1; i < lines.size(); ++i) {
    const size_t space = lines[i].find(' ');
    if (space == std::string::npos) return damaged(directory);
    fields[lines[i].substr(0, space)] = lines[i].substr(space + 1);
  }
  return std::optional(fields);
}

Status Marker::write(const std::string& directory, const Fields& fields) const {
  std::string text = concat("AbacusFS ", kind, ' ', version, '\n');
  for (const auto& [key, value] : fields) text += concat(key, ' ', value, '\n');
  return replaceFile(concat(directory, '/', fileName), text);
}

Error Marker::damaged(const std::string& directory) const {
  return {EIO, concat(directory, '/', fileName, " is damaged")};
}

}  // namespace abacus
