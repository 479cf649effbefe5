objects_sources += files('manager_link.cc', 'sessions.cc')
