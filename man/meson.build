scdoc = find_program('scdoc')
foreach page : ['abacus.1', 'libabacus.3', 'abacus-stack.5', 'mount.abacus.8']
  product += custom_target(
    input: page + '.scd',
    output: page,
    command: scdoc,
    feed: true,
    capture: true,
    install: true,
    install_dir: get_option('mandir') / 'man' + page[-1],
  )
endforeach
