core_sources += files(
  'dop0.f90',
  'ipf1.f90',
)
