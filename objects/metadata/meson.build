objects_sources += files('entry_cache.cc', 'journal.cc', 'metadata.cc')
