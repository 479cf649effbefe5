schemas += files(
  'cache/protocol.capnp',
  'cache/read_ahead.capnp',
  'directory/protocol.capnp',
  'filter/checkpoints.capnp',
  'filter/copy.capnp',
  'filter/protocol.capnp',
  'raid/peers.capnp',
)

objects_sources = files(
  'cache/cache.cc',
  'cache/extent_map.cc',
  'cache/file_data.cc',
  'cache/file_data_writes.cc',
  'cache/pool.cc',
  'cache/seek.cc',
  'cache/window.cc',
  'directory/create.cc',
  'directory/directory.cc',
  'directory/guard.cc',
  'directory/link.cc',
  'directory/lookahead.cc',
  'directory/lookup.cc',
  'directory/remove.cc',
  'directory/rename.cc',
  'directory/set_attributes.cc',
  'directory/set_xattr.cc',
  'directory/steps.cc',
  'directory/transaction.cc',
  'filter/byte_set.cc',
  'filter/copy.cc',
  'filter/filter.cc',
  'filter/grep.cc',
  'filter/pattern.cc',
  'filter/sha256.cc',
  'filter/transform.cc',
  'plugin/installed.cc',
  'plugin/plugins.cc',
  'plugin/sandbox.cc',
  'raid/coding.cc',
  'raid/inspect.cc',
  'raid/peers.cc',
  'raid/raid.cc',
  'raid/stripe_read.cc',
  'raid/stripe_writer.cc',
  'raid/write_plan.cc',
  'zstd/layer.cc',
  'zstd/slots.cc',
)
objects_dependencies = [
  volume,
  dependency('libisal', include_type: 'system'),
  dependency('libzstd', include_type: 'system'),
  dependency('re2', include_type: 'system'),
]

objects = declare_dependency(
  link_with: static_library('objects', objects_sources, cpp_args: home_arguments, dependencies: objects_dependencies),
  dependencies: objects_dependencies,
)

subdir('plugin')
