core_sources += files(
  'algebraic.f90',
  'derivatives.f90',
  'difference_model.f90',
  'dynamic_problem.f90',
  'graph.f90',
  'jets.f90',
  'linearisation.f90',
  'model.f90',
  'record.f90',
  'tape.f90',
  'traced_model.f90',
)
