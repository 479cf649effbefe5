#include "objects/directory/operations.h"
#include "volume/acl.h"

namespace abacus::directory {
namespace {

Status changeMode(Inode& record, uint32_t mode) {
  record.mode = (record.mode & S_IFMT) | (mode & 07777);
  for (Xattr& xattr : record.xattrs) {
    if (xattr.name != kAccessAcl) continue;
    Acl acl = TRY(Acl::parse(xattr.value));
    acl.setPermissions(mode);
    xattr.value = acl.serialize();
  }
  return Done{};
}

}  // namespace

Result<Inode> apply(Transaction& transaction, const SetAttributes& request) {
  if (request.stack) TRY(validate(*request.stack));
  Inode* record = TRY(transaction.edit(request.inode));
  if (request.onlyAccessed) {
    record->atime = transaction.now();
    return *record;
  }
  if (request.stack && !record->isDirectory()) return Error{ENOTDIR};
  if (request.mode) TRY(changeMode(*record, *request.mode));
  record->uid = request.uid.value_or(record->uid);
  record->gid = request.gid.value_or(record->gid);
  record->stack = request.stack.value_or(record->stack);
  record->ctime = transaction.now();
  record->atime = request.atimeNow ? record->ctime : request.atime.value_or(record->atime);
  record->mtime = request.mtimeNow ? record->ctime : request.mtime.value_or(record->mtime);
  return *record;
}

}  // namespace abacus::directory
