objects_sources += files('placement.cc')
