unit_sources += files('library_test.cc')
unit_dependencies += library
