core_sources += files(
  'flow_path.f90',
  'peaks.f90',
)
