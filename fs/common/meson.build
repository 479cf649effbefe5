common_sources = files(
  'metrics.cc',
  'node.cc',
)
common_dependencies = [objects]

common = declare_dependency(
  link_with: static_library('common', common_sources, dependencies: common_dependencies),
  dependencies: common_dependencies,
)
