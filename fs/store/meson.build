# Compiled with the server, which alone uses it.
store_sources = files(
  'blocks.cc',
  'erase_part.cc',
  'extent_files.cc',
  'freed_parts.cc',
  'handover.cc',
  'invariants.cc',
  'local_copy.cc',
  'pending_writes.cc',
  'place_keeper.cc',
  'places.cc',
  'prepare_checks.cc',
  'spare_ranges.cc',
  'store.cc',
  'store_format.cc',
  'units.cc',
  'vouching.cc',
)
