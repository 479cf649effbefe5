objects_sources += files(
  'backup.cc',
  'candidate.cc',
  'copy_service.cc',
  'journaled_index.cc',
  'piece.cc',
  'replica.cc',
  'state.cc',
  'term.cc',
)
