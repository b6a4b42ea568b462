core_sources += files(
  'dyno.f90',
  'evaluator.f90',
  'variables.f90',
)
