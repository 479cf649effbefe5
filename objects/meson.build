objects_sources = files('access.cc')
objects_dependencies = [runtime]

subdir('cache')
subdir('catalog')
subdir('directory')
subdir('filter')
subdir('metadata')
subdir('plugin')
subdir('raid')
subdir('replica')
subdir('store')
subdir('upkeep')
subdir('zstd')

objects = declare_dependency(
  link_with: static_library('objects', objects_sources, cpp_args: home_arguments, dependencies: objects_dependencies),
  dependencies: objects_dependencies,
)
