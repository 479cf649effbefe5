#pragma once

#include <string>
#include <vector>

namespace abacus::tools {

using Row = std::vector<std::string>;

// Aligns the rows, of which the first holds the headings, and puts a blank line before them. Gives
// nothing if there are only headings. Cells are made printable. Only the last column may hold
// characters that are not one byte wide.
std::string formatTable(std::vector<Row> rows);

// Such as "850 us", "12.5 ms" or "3.2 s".
std::string formatSeconds(double seconds);
std::string formatRate(double bytesPerSecond);

}  // namespace abacus::tools
