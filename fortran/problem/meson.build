core_sources += files(
  'collocation.f90',
  'description.f90',
  'formulated.f90',
  'functionals.f90',
  'instant.f90',
  'sites.f90',
)
