core_sources += files(
  'formulated.f90',
  'instant.f90',
)
