#include "tools/daemon/disk_options.h"

#include <cctype>

#include "fs/server/disk_set.h"
#include "volume/servers.h"

namespace abacus::tools {

Accept diskInto(std::vector<DiskConfig>& target) {
  return [&target](const std::string& value) -> Status {
    DiskConfig disk;
    std::string path = value;
    const size_t colon = value.rfind(':');
    const std::string size = colon == std::string::npos ? "" : value.substr(colon + 1);
    if (sizeInto(disk.capacityBytes, 0)(size) &&
        std::isalpha(static_cast<unsigned char>(size.back())) != 0) {
      TRY(sizeInto(disk.capacityBytes, kMiB)(size));
      path.resize(colon);
    } else {
      disk.capacityBytes = 0;
    }
    if (path.empty()) return Error{EINVAL, "the directory must not be empty"};
    disk.path = diskPathOf(path);
    if (disk.path.size() > kMostDiskPathBytes)
      return Error{EINVAL, concat(disk.path, " is longer than ", kMostDiskPathBytes, " bytes")};
    if (target.size() >= kMostExtraDisks)
      return Error{EINVAL, concat("it may be given at most ", kMostExtraDisks, " times")};
    target.push_back(std::move(disk));
    return Done{};
  };
}

Accept locationInto(Location& target) {
  return [&target](const std::string& value) -> Status {
    target = TRY(parseLocation(value));
    return Done{};
  };
}

Accept formatInto(uint32_t& target) {
  return [&target](const std::string& value) -> Status {
    uint64_t format = 0;
    TRY(numberInto(format, 1, kNewestFormat)(value));
    target = static_cast<uint32_t>(format);
    return Done{};
  };
}

}  // namespace abacus::tools
