rpc_dependencies = [
  dependency('threads'),
  dependency('capnp', include_type: 'system'),
  dependency('spdlog', include_type: 'system'),
]

rpc_sources = files(
  'bytes.cc',
  'codec.cc',
  'connection.cc',
  'endpoint.cc',
  'link_gauge.cc',
  'log.cc',
  'pipe.cc',
  'result.cc',
  'task_group.cc',
  'text.cc',
  'wait.cc',
)

rpc = declare_dependency(
  link_with: static_library('rpc', rpc_sources, include_directories: root, dependencies: rpc_dependencies),
  include_directories: root,
  dependencies: rpc_dependencies,
)
