core_sources += files(
  'peaks.f90',
  'trials.f90',
  'verdict.f90',
  'violations.f90',
)
