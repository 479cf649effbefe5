project(
  'abacusfs',
  'cpp',
  version: '0.1.0',
  meson_version: '>= 1.0',
  default_options: ['cpp_std=c++20', 'optimization=2', 'debug=false', 'warning_level=2', 'werror=true'],
)

cpp = meson.get_compiler('cpp')
if cpp.get_id() != 'clang' or cpp.version().version_compare('< 14')
  error(
    '@0@ @1@ cannot build the coroutines in AbacusFS. '.format(cpp.get_id(), cpp.version())
    + 'Run tools/build, or install clang-14 and configure a new directory with CXX=clang++-14.',
  )
endif

add_project_arguments(
  '-Wshadow',
  '-Wno-missing-field-initializers',
  '-DABACUS_VERSION="@0@"'.format(meson.project_version()),
  language: 'cpp',
)

root = include_directories('.')

subdir('rpc')
subdir('runtime')
subdir('objects')
subdir('fs')
subdir('tools')
subdir('man')
subdir('tests')
