core_sources += files(
  'barrier_problem.f90',
  'constants.f90',
  'filter.f90',
  'filter_search.f90',
  'interior_point.f90',
  'newton_solver.f90',
  'newton_step.f90',
  'recentring.f90',
  'riccati_solver.f90',
  'scales.f90',
  'staged_program.f90',
  'step_lengths.f90',
)
