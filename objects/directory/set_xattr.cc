#include "objects/directory/operations.h"
#include "volume/acl.h"

namespace abacus::directory {
namespace {

// What listxattr(2) can return.
constexpr size_t kMostListedBytes = 64 * kKiB;

// Returns whether the ACL says anything that needs storing.
Result<bool> adoptAcl(Inode& record, const SetXattr& request) {
  const Acl acl = TRY(Acl::parse(*request.value));
  if (acl.empty()) return false;
  if (request.name == kDefaultAcl) {
    if (!record.isDirectory()) return Error{EACCES};
    return true;
  }
  record.mode = (record.mode & ~0777U) | acl.permissions();
  if (request.clearSetGid) record.mode &= ~static_cast<uint32_t>(S_ISGID);
  return !acl.minimal();
}

}  // namespace

Status apply(Transaction& transaction, const SetXattr& request) {
  if (request.name.empty() || request.name.size() > kMaxNameBytes) return Error{ERANGE};
  if (request.name == kUnnamedXattr) return Error{EPERM};
  Inode* record = TRY(transaction.edit(request.inode));
  const bool isAcl = request.name == kAccessAcl || request.name == kDefaultAcl;
  const bool existed = std::erase_if(record->xattrs, [&](const Xattr& each) {
                         return each.name == request.name;
                       }) > 0;
  if (existed && request.mustBeNew) return Error{EEXIST};
  if (!existed && !isAcl && (request.mustExist || !request.value)) return Error{ENODATA};

  bool store = request.value.has_value();
  if (store && isAcl) store = TRY(adoptAcl(*record, request));
  if (store) TRY(checkCatalogRoom(transaction));
  if (store) record->xattrs.push_back({request.name, *request.value});
  size_t listed = 0;
  size_t values = 0;
  for (const Xattr& each : record->xattrs) {
    listed += each.name.size() + 1;
    values += each.value.size();
  }
  if (listed > kMostListedBytes || listed + values > kMaxXattrBytes) return Error{ENOSPC};
  record->ctime = transaction.now();
  return Done{};
}

}  // namespace abacus::directory
