unit_sources += files('codec_test.cc', 'disk_test.cc', 'network_test.cc', 'task_test.cc')
