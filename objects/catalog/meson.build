objects_sources += files('manager_link.cc', 'sessions.cc')
objects_sources += files('garbage.cc', 'stripe_ledger.cc')
objects_sources += files(
  'catalog.cc',
  'lease_table.cc',
  'lock_service.cc',
  'lock_set.cc',
  'namespace_service.cc',
)
