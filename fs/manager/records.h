#pragma once

#include "rpc/task/disk.h"
#include "rpc/task/key.h"
#include "rpc/wire/codec.h"
#include "volume/inode.h"

namespace abacus::catalog {

// The first letter of each key in the catalog's index, and what follows it.
constexpr char kFormatKey = 'F';      // -> the format's version
constexpr char kMembersKey = 'M';     // -> MembersRecord
constexpr char kSessionKey = 's';     // session -> SessionRecord
constexpr char kCommitKey = 'c';      // session -> the number of its last commit
constexpr char kReceiptKey = 'r';     // session, slot -> Receipt
constexpr char kInodeKey = 'i';       // inode -> Inode
constexpr char kEntryKey = 'e';       // directory, name -> Entry
constexpr char kOrphanKey = 'o';      // inode -> nothing: unlinked, and perhaps still open
constexpr char kUnnamedKey = 'u';     // inode -> nothing: made by O_TMPFILE, and not linked then
constexpr char kCountKey = 'n';       // -> the number of inodes
constexpr char kMissedKey = 'm';      // server, stripe -> Missed
constexpr char kGarbageKey = 'g';     // server, number -> a ContentId that the server must delete
constexpr char kCredentialKey = 'k';  // credential -> Enrolment
constexpr char kRestoredKey = 'R';    // -> nothing: restored from a backup, and yet to be checked
constexpr char kUnsweptKey = 'U';     // -> nothing: restored, and nothing is swept until a repair
constexpr char kMarksKey = 'D';       // disk id -> Marks
constexpr char kGroupsKey = 'T';      // -> GroupsRecord
constexpr char kGroupKey = 't';       // group -> Group
constexpr char kLooseKey = 'L';       // -> nothing: upgraded, and some files may be in no group yet
constexpr char kOutdatedKey = 'O';    // -> the CatalogMark that showed this copy to be old
constexpr char kPositionKey = 'J';    // -> how far this copy has followed the journal in etcd

template <typename Record>
Result<std::optional<Record>> load(Index& index, std::string_view key) {
  const std::optional<std::string> value = TRY(index.get(key));
  if (!value) return std::optional<Record>();
  Result<Record> record = decodeRecord<Record>(*value);
  if (!record) return Error{EIO, "a catalog record is damaged"};
  return std::optional<Record>(record.take());
}

// ESTALE if it does not exist.
inline Result<Inode> committedInode(Index& index, InodeId inode) {
  auto record = TRY(load<Inode>(index, makeKey(kInodeKey, inode)));
  if (!record) return Error{ESTALE};
  return std::move(*record);
}

}  // namespace abacus::catalog
