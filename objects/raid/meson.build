objects_sources += files(
  'coding.cc',
  'inspect.cc',
  'peers.cc',
  'placement.cc',
  'raid.cc',
  'repairer.cc',
  'stripe_read.cc',
  'stripe_writer.cc',
  'write_plan.cc',
)
