core_sources += files(
  'controlled_index.f90',
  'fixed_step_index.f90',
  'jets.f90',
  'response_index.f90',
  'response_record.f90',
  'sensitivity_equations.f90',
  'supplied_objective.f90',
)
