core_sources += files(
  'checks.f90',
  'descent.f90',
  'dyno.f90',
  'evaluator.f90',
  'guesses.f90',
  'layout.f90',
  'probing.f90',
  'refinement.f90',
  'scaling.f90',
  'search.f90',
  'task.f90',
  'variables.f90',
)
