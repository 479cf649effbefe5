unit_sources += files('filter_test.cc')
