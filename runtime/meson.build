runtime_sources = files(
  'arbiter.cc',
  'handle.cc',
  'host.cc',
  'judge.cc',
  'model.cc',
  'placer.cc',
  'runtime.cc',
  'scout.cc',
  'stack.cc',
  'usage.cc',
)

runtime = declare_dependency(
  link_with: static_library('runtime', runtime_sources, dependencies: rpc),
  dependencies: rpc,
)
