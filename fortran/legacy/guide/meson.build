core_sources += files(
  'audit.f90',
  'driver.f90',
  'endings.f90',
  'functions.f90',
  'options.f90',
  'problem.f90',
  'report.f90',
  'schedule.f90',
  'text.f90',
  'unknowns.f90',
  'user.f90',
  'workspace.f90',
)
