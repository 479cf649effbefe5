client_sources = files(
  'cache_setup.cc',
  'client.cc',
  'file_errors.cc',
  'file_opener.cc',
  'filter_stream.cc',
  'inode_status.cc',
  'locks.cc',
  'log/backlog.cc',
  'log/conflict_copy.cc',
  'log/frames.cc',
  'log/local_log.cc',
  'log/replayer.cc',
  'log/writer.cc',
  'lost_writes.cc',
  'metrics.cc',
  'names.cc',
  'open_file.cc',
  'pin.cc',
  'pin_table.cc',
  'preload.cc',
  'router.cc',
  'stack_table.cc',
  'transactions.cc',
  'version_calls.cc',
  'view.cc',
  'warm.cc',
)
client_dependencies = [common]

client = declare_dependency(
  link_with: static_library('client', client_sources, dependencies: client_dependencies),
  dependencies: client_dependencies,
)
