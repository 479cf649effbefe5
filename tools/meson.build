tools_sources = files(
  'check.cc',
  'command.cc',
  'down.cc',
  'file_walk.cc',
  'grep.cc',
  'local_volume.cc',
  'main.cc',
  'marker.cc',
  'mount.cc',
  'mount_process.cc',
  'mountpoint.cc',
  'pin.cc',
  'process.cc',
  'progress_bar.cc',
  'serve.cc',
  'server.cc',
  'server_directory.cc',
  'stack.cc',
  'status.cc',
  'status_format.cc',
  'up.cc',
)

# CLI11 is slow to compile and runs once, so it is built apart and unoptimised.
command_line = static_library(
  'command_line',
  'command_line.cc',
  include_directories: root,
  dependencies: dependency('CLI11', include_type: 'system'),
  override_options: ['optimization=0'],
)

executable('abacus', tools_sources, link_with: command_line, dependencies: fs, install: true)
