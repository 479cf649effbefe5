#include "tools/output/outcome.h"

#include <algorithm>

#include "rpc/task/text.h"
#include "tools/output/json.h"

namespace abacus::tools {

std::string counted(uint64_t count, std::string_view noun) {
  return concat(count, ' ', noun, count == 1 ? "" : "s");
}

std::string formatConflicts(const versions::Outcome& outcome) {
  std::string text;
  for (const auto& [kind, path] : outcome.conflicts)
    text += concat(nameOf(kind), ": ", printable(path), '\n');
  if (outcome.conflictCount > outcome.conflicts.size())
    text += concat("and ", outcome.conflictCount - outcome.conflicts.size(), " more\n");
  return text;
}

std::string outcomeJson(const versions::Outcome& outcome) {
  std::vector<Json> conflicts;
  for (const auto& [kind, path] : outcome.conflicts) {
    std::string word(nameOf(kind));
    std::replace(word.begin(), word.end(), ' ', '-');
    conflicts.push_back(objectWithPath({{"kind", word}, {"path", path}}));
  }
  return formatJson({{"applied", outcome.applied},
                     {"changes", outcome.changes},
                     {"conflict_count", outcome.conflictCount},
                     {"conflicts", conflicts}});
}

}  // namespace abacus::tools
