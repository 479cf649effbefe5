unit_sources += files('raid_test.cc')
