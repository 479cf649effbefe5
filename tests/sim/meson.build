sim_sources = files(
  'data_plane.cc',
  'disk.cc',
  'faults.cc',
  'history.cc',
  'network.cc',
  'stripes_scenario.cc',
  'world.cc',
)

sim = declare_dependency(
  link_with: static_library('sim', sim_sources, dependencies: objects),
  dependencies: objects,
)
unit_dependencies += sim
unit_sources += files('simulator_test.cc')

executable('simulate', 'simulate.cc', dependencies: sim)
