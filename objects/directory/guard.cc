#include "objects/directory/guard.h"

#include <unistd.h>

#include "volume/acl.h"

namespace abacus::directory {

Result<Inode> Guard::reach(InodeId inode, int wanted) {
  const InodeReader read = [this](InodeId each) -> Result<Inode> {
    const Inode* record = TRY(transaction_.read(each));
    return *record;
  };
  Inode record = TRY(read(inode));
  const bool reachable = TRY(isReachable(rights_, inode, record, read));
  if (!reachable || !user_.may(record, wanted)) return outsideRights();
  return record;
}

Result<Inode> Guard::reachToChange(InodeId inode, int wanted) {
  if (rights_.readOnly) TRY(checkAccess(rights_, Access::kRead, Access::kWrite));
  return reach(inode, wanted);
}

// `moving` says that the entry goes to another parent. A directory then needs write permission
// itself, because its ".." changes.
Status Guard::permitUnnaming(InodeId directory, const std::string& name, bool moving) {
  const Inode parent = TRY(reachToChange(directory, W_OK | X_OK));
  const std::optional<Entry> entry = TRY(transaction_.find(directory, name, Lease::kExclusive));
  if (!entry) return Done{};
  const Inode* child = TRY(transaction_.read(entry->inode));
  if ((parent.mode & S_ISVTX) != 0 && !user_.owns(parent) && !user_.owns(*child))
    return Error{EPERM};
  if (moving && child->isDirectory() && !user_.may(*child, W_OK)) return outsideRights();
  return Done{};
}

Status Guard::permit(const Lookup& request) {
  TRY(reach(request.parent, X_OK));
  return Done{};
}

Status Guard::permit(const Stat& request) {
  TRY(reach(request.inode, F_OK));
  return Done{};
}

Status Guard::permit(const List& request) {
  TRY(reach(request.directory, R_OK));
  return Done{};
}

// Devices are refused: on a trusted client's mount, one would open that machine's hardware to its
// users. A whiteout, whose number is 0, opens nothing.
Status Guard::permit(Create& request) {
  const Inode parent = TRY(reachToChange(request.parent, W_OK | X_OK));
  if (S_ISBLK(request.mode) || (S_ISCHR(request.mode) && request.device != 0)) return Error{EPERM};
  if (!rights_.uid) return Done{};
  request.uid = user_.uid;
  request.gid = user_.gid;
  if ((parent.mode & S_ISGID) != 0 && !user_.inGroup(parent.gid))
    request.mode &= ~static_cast<uint32_t>(S_ISGID);
  return Done{};
}

Status Guard::permit(const Link& request) {
  TRY(reachToChange(request.parent, W_OK | X_OK));
  const Inode target = TRY(reach(request.inode, F_OK));
  if (!user_.owns(target) && accessTo(rights_, target) != Access::kWrite) return Error{EPERM};
  return Done{};
}

Status Guard::permit(const Remove& request) {
  return permitUnnaming(request.parent, request.name, false);
}

Status Guard::permit(const Rename& request) {
  const bool across = request.parent != request.newParent;
  TRY(permitUnnaming(request.parent, request.name, across));
  return permitUnnaming(request.newParent, request.newName,
                        across && request.mode == RenameMode::kExchange);
}

Status Guard::permit(RenameLeavingWhiteout& request) {
  if (rights_.uid) {
    request.uid = user_.uid;
    request.gid = user_.gid;
  }
  return permit(Rename{{}, request.parent, request.name, request.newParent, request.newName});
}

Status Guard::permit(CreateUnnamed& request) {
  Create named{{}, request.parent, "",         S_IFREG | (request.mode & 07777),
               0,  request.uid,    request.gid};
  TRY(permit(named));
  request.mode = named.mode;
  request.uid = named.uid;
  request.gid = named.gid;
  return Done{};
}

Status Guard::permit(const LinkUnnamed& request) {
  return permit(Link{{}, request.parent, request.name, request.inode});
}

Status Guard::permit(const RemoveUnnamed& request) {
  const Inode record = TRY(reachToChange(request.inode, F_OK));
  if (!user_.owns(record)) return Error{EPERM};
  return Done{};
}

Status Guard::permit(SetAttributes& request) {
  const Inode record = TRY(reachToChange(request.inode, request.onlyAccessed ? R_OK : F_OK));
  if (user_.uid == 0 || request.onlyAccessed) return Done{};
  const uint32_t gid = request.gid.value_or(record.gid);
  if (request.uid.value_or(record.uid) != record.uid || (gid != record.gid && !user_.inGroup(gid)))
    return Error{EPERM};
  if (user_.owns(record)) {
    if (request.mode && !user_.inGroup(gid)) *request.mode &= ~static_cast<uint32_t>(S_ISGID);
    return Done{};
  }
  // Someone who may write the file but does not own it may only set its times to now, and clear its
  // set-id bits as the kernel does before a write.
  Inode written = record;
  written.dropSetIds();
  const bool changesMode = request.mode && ((*request.mode ^ written.mode) & 07777) != 0;
  if (changesMode || gid != record.gid || request.atime || request.mtime || request.stack)
    return Error{EPERM};
  if (!user_.may(record, W_OK)) return outsideRights();
  return Done{};
}

// Only ACLs and user.* attributes are allowed. The others hold capabilities, security labels and
// views, which would give rights beyond the credential's.
Status Guard::permit(SetXattr& request) {
  const bool isAcl = request.name == kAccessAcl || request.name == kDefaultAcl;
  const Inode record = TRY(reachToChange(request.inode, isAcl ? F_OK : W_OK));
  const bool ownersOnly = isAcl || (record.isDirectory() && (record.mode & S_ISVTX) != 0);
  if ((!isAcl && !request.name.starts_with("user.")) || (ownersOnly && !user_.owns(record)))
    return Error{EPERM};
  if (user_.uid != 0 && !user_.inGroup(record.gid)) request.clearSetGid = true;
  return Done{};
}

}  // namespace abacus::directory
