unit_sources += files('model_test.cc')
