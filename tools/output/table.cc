#include "tools/output/table.h"

#include <algorithm>
#include <cmath>

#include "tools/cli/command.h"

namespace abacus::tools {

std::string formatTable(std::vector<Row> rows) {
  if (rows.size() == 1) return {};
  std::vector<size_t> widths(rows[0].size());
  for (Row& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) {
      row[i] = printable(row[i]);
      widths[i] = std::max(widths[i], row[i].size());
    }
  }
  std::string text = "\n";
  for (Row& row : rows) {
    while (!row.empty() && row.back().empty()) row.pop_back();
    for (size_t i = 0; i + 1 < row.size(); ++i) row[i].resize(widths[i], ' ');
    text += join(row, "  ") + '\n';
  }
  return text;
}

std::string formatSeconds(double seconds) {
  if (seconds < 1e-3) return concat(std::lround(seconds * 1e6), " us");
  const long tenths = std::lround(seconds * (seconds < 1 ? 1e4 : 10));
  return concat(tenths / 10, '.', tenths % 10, seconds < 1 ? " ms" : " s");
}

std::string formatRate(double bytesPerSecond) {
  return formatSize(static_cast<uint64_t>(bytesPerSecond)) + "/s";
}

}  // namespace abacus::tools
