core_sources += files(
  'dense_curvature.f90',
  'explicit_step.f90',
  'graph_lu.f90',
  'lane_steps.f90',
  'radau_step.f90',
  'step_graph.f90',
  'traced_steps.f90',
)
