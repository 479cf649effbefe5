#include "objects/directory/operations.h"
#include "volume/acl.h"

namespace abacus::directory {
namespace {

Status inheritPermissions(Inode& child, const Inode& parent, uint32_t umask) {
  if (S_ISLNK(child.mode)) return Done{};
  const std::string* inherited = parent.xattr(kDefaultAcl);
  if (inherited == nullptr) {
    child.mode &= ~(umask & 0777);
    return Done{};
  }
  Acl acl = TRY(Acl::parse(*inherited));
  child.mode &= acl.permissions() | ~0777U;
  acl.setPermissions(child.mode);
  if (!acl.minimal()) child.xattrs.push_back({std::string(kAccessAcl), acl.serialize()});
  if (child.isDirectory()) child.xattrs.push_back({std::string(kDefaultAcl), *inherited});
  return Done{};
}

Status layOut(Inode& file, InodeId id, Metadata& metadata) {
  const VolumeMap& map = metadata.session().map();
  if (file.stack.dataUnits == 0) file.stack = defaultTemplate(map);
  file.dataVersion = metadata.uniqueNumber();
  Result<Layout> layout = metadata.layouts().choose({id, file.dataVersion}, file.stack);
  if (layout.code() == kNeedsGroups) return layout.error();
  if (!layout) return Error{ENOSPC, layout.error().message};
  file.layout = layout.take();
  return Done{};
}

}  // namespace

Result<Found> newInode(Transaction& transaction, const Create& request, const Inode& parent) {
  TRY(checkCatalogRoom(transaction));
  TRY(transaction.chargeFile(request.parent));
  const InodeId id = TRY(transaction.newInodeId());
  const FileTime now = transaction.now();

  Inode child{request.mode, request.uid, request.gid, 1, now, now, now};
  child.birthNs = now.asNs();
  child.device = request.device;
  child.parent = request.parent;
  child.target = request.target;
  if ((parent.mode & S_ISGID) != 0) child.gid = parent.gid;
  TRY(inheritPermissions(child, parent, request.umask));
  if (child.isDirectory() || child.isFile()) child.stack = request.stack.value_or(parent.stack);
  if (!validate(child.stack)) child.stack = {};  // the parent's is damaged
  if (child.isFile()) TRY(layOut(child, id, transaction.metadata()));
  if (child.isDirectory()) {
    child.mode |= parent.mode & S_ISGID;
    child.links = 2;
  }
  return Found{id, std::move(child)};
}

Result<Found> apply(Transaction& transaction, const Create& request) {
  if (request.target.size() > kMaxTargetBytes) return Error{ENAMETOOLONG};
  if (request.stack) TRY(validate(*request.stack));
  const Slot slot = TRY(editSlot(transaction, request.parent, request.name, Lease::kNone));
  if (slot.entry) return Error{EEXIST};
  Result<Found> made = newInode(transaction, request, slot.directory);
  if (!made) return made;
  fillSlot(transaction, slot, Entry{made->inode, static_cast<uint16_t>(request.mode & S_IFMT)});
  transaction.create(made->inode, made->record);
  return made;
}

}  // namespace abacus::directory
