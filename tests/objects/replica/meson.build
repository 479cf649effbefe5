unit_sources += files('replica_test.cc')
