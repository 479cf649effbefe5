objects_sources += files(
  'after_restore.cc',
  'checker.cc',
  'file_copy.cc',
  'move_planner.cc',
  'mover.cc',
  'namespace_check.cc',
  'parts.cc',
  'sweeper.cc',
)
