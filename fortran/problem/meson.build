core_sources += files(
  'description.f90',
  'formulated.f90',
  'functionals.f90',
  'instant.f90',
)
