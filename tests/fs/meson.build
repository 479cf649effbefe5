unit_sources += files('library_test.cc')
unit_dependencies += library

unit_sources += files('session_test.cc')
