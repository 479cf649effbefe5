objects_sources += files('manager_link.cc', 'sessions.cc')
objects_sources += files('garbage.cc', 'stripe_ledger.cc')
