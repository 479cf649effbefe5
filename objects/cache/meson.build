objects_sources += files('cache.cc', 'extent_map.cc', 'file_data.cc', 'pool.cc')
