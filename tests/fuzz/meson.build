fuzz_targets = declare_dependency(
  link_with: static_library(
    'fuzz_targets',
    files('input.cc', 'records.cc', 'requests.cc', 'rig.cc', 'texts.cc'),
    dependencies: sim,
    override_options: ['optimization=0'],
  ),
  compile_args: '-DABACUS_FUZZ_CORPUS="@0@"'.format(meson.current_source_dir() / 'corpus'),
  dependencies: [sim, json],
)
unit_dependencies += fuzz_targets
unit_sources += files('corpus_test.cc')

if get_option('fuzz')
  executable('fuzzer', 'main.cc', dependencies: fuzz_targets, link_args: '-fsanitize=fuzzer')
endif
