schemas += files(
  'access.capnp',
  'access_token.capnp',
  'content.capnp',
  'inode.capnp',
  'lock_set.capnp',
  'map.capnp',
  'protocol/catalog.capnp',
  'protocol/ledger.capnp',
  'protocol/locks.capnp',
  'protocol/registry.capnp',
  'protocol/session.capnp',
  'protocol/store.capnp',
  'protocol/survey.capnp',
  'protocol/upkeep.capnp',
  'report.capnp',
)

volume_sources = files(
  'access.cc',
  'access_token.cc',
  'acl.cc',
  'allocation.cc',
  'choose_layout.cc',
  'health.cc',
  'lock_set.cc',
  'node/entry_cache.cc',
  'node/inode_cache.cc',
  'node/lease_prefetcher.cc',
  'node/leases.cc',
  'node/loss_log.cc',
  'node/manager_search.cc',
  'node/manager_session.cc',
  'node/metadata.cc',
  'node/open_changes.cc',
  'node/sealed_group.cc',
  'node/token_cache.cc',
  'node/write_back.cc',
  'node/write_back_rounds.cc',
  'sparse.cc',
  'template.cc',
  'validate.cc',
)
volume_dependencies = [runtime]

volume = declare_dependency(
  link_with: static_library('volume', volume_sources, dependencies: volume_dependencies),
  dependencies: volume_dependencies,
)
