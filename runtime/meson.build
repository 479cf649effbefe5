schemas += files(
  'explanation.capnp',
  'ids.capnp',
  'model.capnp',
  'protocol.capnp',
  'usage.capnp',
)

runtime_sources = files(
  'admission.cc',
  'handle.cc',
  'host.cc',
  'host_prober.cc',
    'host_watch.cc',
  'migration_policy.cc',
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
