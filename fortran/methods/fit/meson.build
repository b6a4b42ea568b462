core_sources += files(
  'jumps.f90',
  'objective.f90',
  'run.f90',
  'sensitivity.f90',
  'sweep.f90',
  'tolerances.f90',
)
