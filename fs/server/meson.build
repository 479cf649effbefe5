server_sources = store_sources + files(
  'candidacy.cc',
  'disk_monitor.cc',
  'mark_keeper.cc',
  'marker.cc',
  'repairer.cc',
  'server.cc',
  'server_directory.cc',
  'watched_disk.cc',
)
server_dependencies = [manager]

server = declare_dependency(
  link_with: static_library('server', server_sources, dependencies: server_dependencies),
  dependencies: server_dependencies,
)
