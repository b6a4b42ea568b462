core_sources += files(
  'peaks.f90',
)
