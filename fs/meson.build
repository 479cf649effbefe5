fs_sources = files(
  'control.cc',
  'health.cc',
  'locks.cc',
  'names.cc',
  'node.cc',
  'open_file.cc',
  'server.cc',
  'session.cc',
  'stack_table.cc',
  'template.cc',
  'upkeep_control.cc',
)
fs_dependencies = [objects]

subdir('fuse')

fs = declare_dependency(
  link_with: static_library('fs', fs_sources, dependencies: fs_dependencies),
  dependencies: fs_dependencies,
)
