#include "objects/filter/view_definition.h"

#include "rpc/wire/codec.h"

namespace abacus {

Result<ViewDefinition> definitionOf(const Inode& record) {
  Result<ViewDefinition> definition = decodeRecord<ViewDefinition>(*record.xattr(kViewXattr));
  if (definition && definition->version > ViewDefinition::kVersion) {
    return Error{ENOTSUP, "the view was made by a newer version; upgrade abacus"};
  }
  return definition;
}

std::optional<InodeId> sourceDirectoryOf(const Inode& record) {
  if (!isView(record)) return std::nullopt;
  const Result<ViewDefinition> definition = definitionOf(record);
  return definition ? std::optional(definition->directory) : std::nullopt;
}

void setSourceDirectory(Inode& record, InodeId directory) {
  ViewDefinition definition = definitionOf(record).take();
  definition.directory = directory;
  for (Xattr& xattr : record.xattrs) {
    if (xattr.name == kViewXattr) xattr.value = encodeRecord(definition);
  }
}

}  // namespace abacus
