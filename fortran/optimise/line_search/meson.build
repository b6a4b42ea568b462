core_sources += files(
  'fletcher_reeves.f90',
  'section_search.f90',
)
