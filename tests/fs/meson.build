unit_sources += files('library_test.cc')
unit_dependencies += library

unit_sources += files('placement_test.cc', 'session_test.cc')
