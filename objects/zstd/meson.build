objects_sources += files('layer.cc', 'slots.cc')
objects_dependencies += dependency('libzstd', include_type: 'system')
