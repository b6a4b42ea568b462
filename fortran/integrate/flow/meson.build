core_sources += files(
  'adjoint_system.f90',
  'backward.f90',
  'carrier.f90',
  'events.f90',
  'forward.f90',
  'history.f90',
  'marks.f90',
  'motion.f90',
  'replay.f90',
  'settings.f90',
  'trajectory.f90',
)
