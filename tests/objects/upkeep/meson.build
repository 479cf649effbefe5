unit_sources += files('upkeep_test.cc')
