runtime_sources = files(
  'handle.cc',
  'host.cc',
  'model.cc',
  'placer.cc',
  'runtime.cc',
  'stack.cc',
  'usage.cc',
)

runtime = declare_dependency(
  link_with: static_library('runtime', runtime_sources, dependencies: rpc),
  dependencies: rpc,
)
