objects_sources += files(
  'blocks.cc',
  'extent_files.cc',
  'layout.cc',
  'sparse.cc',
  'store.cc',
  'units.cc',
)
objects_dependencies += dependency('libisal', include_type: 'system')
