# Compiled with the server, which alone uses it.
store_sources = files(
  'blocks.cc',
  'extent_files.cc',
  'invariants.cc',
  'pending_writes.cc',
  'prepare_checks.cc',
  'spare_ranges.cc',
  'store.cc',
  'units.cc',
)
