# A plug-in's memory limit leaves no room for a sanitizer.
product += executable(
  'abacus-sandbox',
  'sandbox_main.cc',
  include_directories: root,
  dependencies: dependency('libseccomp', include_type: 'system'),
  override_options: ['b_sanitize=none', 'unity=off'],
  install: true,
  install_dir: abacus_home,
)
install_emptydir(abacus_home / 'plugins')
