core_sources += files(
  'dop0.f90',
  'ipf1.f90',
  'ipf1_engine.f90',
)
