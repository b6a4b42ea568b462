core_sources += files(
  'diagnosis.f90',
  'experiment.f90',
  'objective.f90',
  'profile.f90',
  'response.f90',
  'search.f90',
  'verdict.f90',
  'segments.f90',
  'starts.f90',
)
