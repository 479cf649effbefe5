#include "fs/manager/versions/schedule.h"

#include <array>
#include <ctime>

#include "rpc/task/text.h"

namespace abacus::versions {

std::string scheduledName(Period period, int64_t wallNs) {
  constexpr std::array kFormats{"", "%Y-%m-%dT%H%M", "%Y-%m-%dT%H", "%Y-%m-%d", "%G-W%V", "%Y-%m"};
  const time_t seconds = FileTime::fromNs(wallNs).seconds;
  tm parts{};
  gmtime_r(&seconds, &parts);
  std::array<char, 64> text{};
  const size_t size =
      std::strftime(text.data(), text.size(), kFormats.at(static_cast<size_t>(period)), &parts);
  return concat(nameOf(period), '-', std::string_view(text.data(), size));
}

}  // namespace abacus::versions
