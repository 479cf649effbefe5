unit_sources += files('library_test.cc')
unit_dependencies += library

unit_sources += files(
  'failover_test.cc',
  'limits_test.cc',
  'placement_test.cc',
  'rights_test.cc',
  'session_test.cc',
)
