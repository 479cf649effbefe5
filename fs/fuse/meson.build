fuse_sources = files(
  'abort_guard.cc',
  'adaptor.cc',
  'attribute_operations.cc',
  'call.cc',
  'channel.cc',
  'close_backlog.cc',
  'control/control.cc',
  'control/filter_control.cc',
  'control/upkeep_control.cc',
  'control_operations.cc',
  'directory_operations.cc',
  'file_operations.cc',
  'filter_operations.cc',
  'kernel_cache.cc',
  'lock_operations.cc',
  'mapped_files.cc',
  'mount.cc',
  'moved_directories.cc',
  'name_operations.cc',
  'own_mount.cc',
  'page_cache.cc',
  'rename_watch.cc',
  'sync_operations.cc',
  'upkeep_operations.cc',
  'write_operations.cc',
  'write_probe.cc',
)
fuse_dependencies = [
  client,
  declare_dependency(compile_args: '-DFUSE_USE_VERSION=312'),
  dependency('fuse3', version: '>= 3.14', include_type: 'system'),
]

fuse = declare_dependency(
  link_with: static_library('fuse', fuse_sources, dependencies: fuse_dependencies),
  dependencies: fuse_dependencies,
)
