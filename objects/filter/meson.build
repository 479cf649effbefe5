objects_sources += files('copy.cc', 'filter.cc', 'grep.cc', 'pattern.cc', 'transform.cc')
objects_dependencies += dependency('re2', include_type: 'system')
