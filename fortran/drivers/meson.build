core_sources += files(
  'fit_strategy.f90',
)
