unit_sources = files('support/main.cc')
unit_dependencies = [objects, dependency('catch2', include_type: 'system')]

subdir('sim')
subdir('rpc')
subdir('runtime')
subdir('objects/store')
subdir('objects/raid')
subdir('fs')

# The code under test is optimised; the tests themselves would only take longer to compile.
unit = executable('unit', unit_sources, dependencies: unit_dependencies, override_options: ['optimization=0'])
test('unit', unit, timeout: 600)
