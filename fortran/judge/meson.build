core_sources += files(
  'allowances.f90',
  'control_limits.f90',
  'hearing.f90',
  'judge.f90',
  'paths.f90',
  'peaks.f90',
  'simulation.f90',
)
