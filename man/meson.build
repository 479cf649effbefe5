custom_target(
  input: 'abacus.1.scd',
  output: 'abacus.1',
  command: find_program('scdoc'),
  feed: true,
  capture: true,
  install: true,
  install_dir: get_option('mandir') / 'man1',
)
