unit_sources = files('objects/formats_test.cc', 'objects/structures_test.cc')
unit_dependencies = [fs, catch2]

subdir('sim')
subdir('rpc')
subdir('runtime')
subdir('objects/filter')
subdir('objects/store')
subdir('objects/raid')
subdir('objects/replica')
subdir('objects/upkeep')
subdir('fs')
subdir('fuzz')

# The code under test is optimised; the tests themselves would only take longer to compile.
# Catch2's own code stays out of the unity files, so that changing a test does not rebuild it.
unit_main = static_library(
  'unit_main',
  'support/main.cc',
  dependencies: catch2,
  override_options: ['optimization=0'],
)
unit = executable(
  'unit',
  unit_sources,
  link_with: unit_main,
  dependencies: unit_dependencies,
  override_options: ['optimization=0'],
)
test('unit', unit, timeout: 600)
