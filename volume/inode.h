#pragma once

#include <sys/stat.h>

#include <algorithm>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "volume/content.h"

namespace abacus {

constexpr size_t kMaxNameBytes = 255;
constexpr size_t kMaxTargetBytes = 4095;
// Names and values of one inode's extended attributes together.
constexpr size_t kMaxXattrBytes = 128 * kKiB;
constexpr uint32_t kMaxLinks = 65000;
constexpr uint64_t kMaxFileBytes = uint64_t{1} << 60;
constexpr std::string_view kCapabilitiesXattr = "security.capability";
// See Inode::isUnnamed(). No mount shows it, and unlike a new field, every release preserves it.
constexpr std::string_view kUnnamedXattr = "system.abacus.unnamed";

struct FileTime {
  int64_t seconds = 0;
  uint32_t nanos = 0;

  static FileTime fromNs(int64_t wallNs) {
    constexpr int64_t kBillion = 1'000'000'000;
    const int64_t rest = (wallNs % kBillion + kBillion) % kBillion;
    return {(wallNs - rest) / kBillion, static_cast<uint32_t>(rest)};
  }
  int64_t asNs() const { return seconds * 1'000'000'000 + nanos; }
  auto operator<=>(const FileTime&) const = default;
};

// The objects that a file is opened with. With no data units, the volume's default.
struct Template {
  uint8_t dataUnits = 0;
  uint8_t parityUnits = 0;
  bool uncached = false;
  bool compressed = false;

  bool operator==(const Template&) const = default;
};

// EINVAL unless it is the default or its stripes can be stored.
Status validate(const Template& stack);

inline size_t usableServers(const VolumeMap& map) {
  size_t count = 0;
  for (const ServerInfo& server : map.servers) count += server.draining || server.lost ? 0 : 1;
  return count;
}

inline Status checkCatalogRoom(const VolumeMap& map) {
  const ServerInfo* manager = map.find(map.manager);
  if (manager != nullptr && manager->outOfSpace) return Error{ENOSPC, "the manager's disk is full"};
  return Done{};
}

// As much redundancy as the hosts that take new files allow. Disks are counted instead where there
// is only one host, and in a volume of format 1.
Template defaultTemplate(const VolumeMap& map);

struct Xattr {
  std::string name;
  std::string value;
};

struct Inode {
  uint32_t mode = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint32_t links = 0;
  FileTime atime;
  FileTime mtime;
  FileTime ctime;
  std::vector<Xattr> xattrs;
  // A file's own, or what a directory hands to new files and directories.
  Template stack;

  // Regular files.
  uint64_t size = 0;
  Layout layout;
  // Different after every change to the data, whatever the times are set to.
  uint64_t dataVersion = 0;
  // Whether it may have holes, and the bytes outside them. See volume/allocation.h.
  bool sparse = false;
  uint64_t allocatedBytes = 0;

  // The directory that names it, or last did.
  InodeId parent{};
  // Directories.
  uint64_t entries = 0;

  // Symbolic links and devices.
  std::string target;
  uint32_t device = 0;

  // With hard links: the directory of each name that is not in `parent`.
  std::vector<InodeId> otherParents;
  // The catalog was restored from a backup, and the stores no longer had this file's data.
  bool dataLost = false;
  // Of a sparse file: blocks that have been written or preallocated, ascending and disjoint.
  std::vector<Range> allocated;
  // When it was made, by the wall clock. 0 if a node that does not keep this made or stored it.
  int64_t birthNs = 0;
  // Its name in `parent`, as a hint that only the catalog keeps. It may be empty or out of date.
  std::string name;
  // Different each time that a restore or a merge has brought a directory back. A kernel that saw
  // it removed must then take it for another.
  uint32_t revival = 0;

  // A file made by O_TMPFILE that is yet to be linked. Its `links` is 1, not 0, because a manager
  // of release 0.1.0 deletes a file that has ever had no links, even if it has been given one
  // since.
  bool isUnnamed() const { return links == 1 && xattr(kUnnamedXattr) != nullptr; }
  // The link count that users see.
  uint32_t trueLinks() const { return isUnnamed() ? 0 : links; }
  bool isDirectory() const { return S_ISDIR(mode); }
  bool isFile() const { return S_ISREG(mode); }
  // What a write takes away: always the capabilities, and the set-id bits unless it is privileged.
  void dropCapabilities() {
    std::erase_if(xattrs, [](const Xattr& each) { return each.name == kCapabilitiesXattr; });
  }
  void dropSetIds() {
    mode &= ~static_cast<uint32_t>(S_ISUID | ((mode & S_IXGRP) != 0 ? S_ISGID : 0));
  }
  bool isNamedIn(InodeId directory) const {
    return directory == parent ||
           std::find(otherParents.begin(), otherParents.end(), directory) != otherParents.end();
  }
  const std::string* xattr(std::string_view wanted) const {
    for (const Xattr& each : xattrs) {
      if (each.name == wanted) return &each.value;
    }
    return nullptr;
  }
};

// EINVAL unless its template is valid and, for a file, its layout and size.
Status validate(const Inode& record);

struct Entry {
  InodeId inode{};
  // The S_IFMT bits of its mode.
  uint16_t type = 0;
};

struct NamedEntry {
  std::string name;
  Entry entry;
};

}  // namespace abacus
