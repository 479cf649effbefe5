fs_sources = files(
  'candidacy.cc',
  'control.cc',
  'filter_control.cc',
  'filter_stream.cc',
  'health.cc',
  'inode_status.cc',
  'locks.cc',
  'lost_writes.cc',
  'manager.cc',
  'marker.cc',
  'metrics.cc',
  'names.cc',
  'node.cc',
  'open_file.cc',
  'pin.cc',
  'pin_table.cc',
  'preload.cc',
  'server.cc',
  'server_directory.cc',
  'session.cc',
  'stack_table.cc',
  'survey.cc',
  'template.cc',
  'upkeep_control.cc',
  'view.cc',
)
fs_dependencies = [objects]

subdir('fuse')

fs = declare_dependency(
  link_with: static_library('fs', fs_sources, dependencies: fs_dependencies),
  dependencies: fs_dependencies,
)

subdir('library')
