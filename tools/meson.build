tools_sources = files(
  'activity.cc',
  'check.cc',
  'command.cc',
  'copy_pool.cc',
  'cp.cc',
  'down.cc',
  'file_walk.cc',
  'filter_job.cc',
  'grep.cc',
  'local_volume.cc',
  'main.cc',
  'mount.cc',
  'mount_process.cc',
  'mountpoint.cc',
  'pin.cc',
  'process.cc',
  'progress_bar.cc',
  'serve.cc',
  'server.cc',
  'stack.cc',
  'status.cc',
  'status_format.cc',
  'sum.cc',
  'up.cc',
  'view.cc',
)

# CLI11 is slow to compile and runs once, so it is built apart and unoptimised.
command_line = static_library(
  'command_line',
  'command_line.cc',
  include_directories: root,
  dependencies: dependency('CLI11', include_type: 'system'),
  override_options: ['optimization=0'],
)

product += executable('abacus', tools_sources, link_with: command_line, dependencies: fs, install: true)
