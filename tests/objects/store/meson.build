unit_sources += files('store_test.cc')
