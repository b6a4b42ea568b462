core_sources += files(
  'box_step.f90',
  'loss.f90',
  'marquardt.f90',
)
