sim_sources = files('disk.cc', 'network.cc', 'world.cc')

sim = declare_dependency(
  link_with: static_library('sim', sim_sources, dependencies: objects),
  dependencies: objects,
)
unit_dependencies += sim
