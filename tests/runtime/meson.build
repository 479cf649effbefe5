unit_sources += files('arbiter_test.cc', 'judge_test.cc', 'model_test.cc')
