objects_sources = []
objects_dependencies = [runtime]

subdir('cache')
subdir('catalog')
subdir('directory')
subdir('filter')
subdir('metadata')
subdir('raid')
subdir('store')
subdir('upkeep')

objects = declare_dependency(
  link_with: static_library('objects', objects_sources, dependencies: objects_dependencies),
  dependencies: objects_dependencies,
)
