objects_sources += files(
  'byte_set.cc',
  'copy.cc',
  'filter.cc',
  'grep.cc',
  'pattern.cc',
  'sha256.cc',
  'transform.cc',
)
objects_dependencies += dependency('re2', include_type: 'system')
