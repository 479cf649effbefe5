#include "objects/plugin/installed.h"

#include <fcntl.h>
#include <link.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <optional>

#include "include/abacusfs/filter.h"
#include "rpc/system/os.h"
#include "rpc/task/text.h"

namespace abacus::plugin {
namespace {

using abacusfs::FilterInfo;

constexpr std::array<char, 17> kInfoSection{".abacusfs.filter"};

template <typename T>
bool readAt(const Descriptor& file, uint64_t offset, T& value) {
  return pread(file.get(), &value, sizeof value, static_cast<off_t>(offset)) == sizeof value;
}

std::optional<FilterInfo> readFilterInfo(const std::string& path) {
  const Descriptor file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  ElfW(Ehdr) header{};
  ElfW(Shdr) names{};
  ElfW(Shdr) section{};
  if (!readAt(file, 0, header) || std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 ||
      !readAt(file, header.e_shoff + header.e_shstrndx * sizeof names, names)) {
    return std::nullopt;
  }
  for (size_t number = 0; number < header.e_shnum; ++number) {
    if (!readAt(file, header.e_shoff + number * sizeof section, section)) break;
    std::array<char, kInfoSection.size()> name{};
    FilterInfo info{};
    if (readAt(file, names.sh_offset + section.sh_name, name) && name == kInfoSection &&
        readAt(file, section.sh_offset, info)) {
      return info;
    }
  }
  return std::nullopt;
}

std::vector<std::string> sharedObjectsIn(const std::vector<std::string>& directories) {
  std::vector<std::string> paths;
  for (const std::string& directory : directories) {
    const Result<std::vector<std::string>> names = listDirectory(directory);
    if (!names) continue;
    for (const std::string& name : *names) {
      if (name.ends_with(".so")) paths.push_back(concat(directory, '/', name));
    }
  }
  return paths;
}

}  // namespace

Result<Installed> findInstalled(const std::vector<std::string>& directories,
                                const std::string& name, uint32_t version) {
  std::optional<Installed> best;
  std::string instead;
  for (const std::string& path : sharedObjectsIn(directories)) {
    const std::optional<FilterInfo> info = readFilterInfo(path);
    if (!info && path.ends_with(concat('/', name, ".so"))) {
      instead += concat("; ", path, " is not a plug-in: it lacks ABACUSFS_FILTER");
    }
    if (!info || name != std::string_view(info->name, strnlen(info->name, sizeof info->name))) {
      continue;
    }
    if (info->interface != FilterInfo::kInterface) {
      instead += concat("; ", path, " was built for plug-in interface ", info->interface,
                        " and this is ", FilterInfo::kInterface, ", so rebuild it");
    } else if (version != 0 && info->version != version) {
      instead += concat("; ", path, " is version ", info->version);
    } else if (!best || info->version > best->version) {
      best = {name, info->version, path};
    }
  }
  if (best) return *best;
  const std::string wanted = version == 0 ? "" : concat("version ", version, " of ");
  return Error{ENOEXEC, concat(wanted, "the plug-in '", name, "' is not installed", instead)};
}

}  // namespace abacus::plugin
