core_sources += files(
  'principal_axes.f90',
  'seek.f90',
  'seek_cycle.f90',
  'seek_ending.f90',
  'seek_state.f90',
)
