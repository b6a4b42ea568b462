core_sources += files(
  'controlled_index.f90',
  'fixed_step_index.f90',
  'response_index.f90',
  'seek_engine.f90',
  'supplied_objective.f90',
)
