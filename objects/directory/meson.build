objects_sources += files(
  'acl.cc',
  'create.cc',
  'directory.cc',
  'link.cc',
  'lookahead.cc',
  'lookup.cc',
  'remove.cc',
  'rename.cc',
  'set_attributes.cc',
  'set_xattr.cc',
  'steps.cc',
  'transaction.cc',
)
