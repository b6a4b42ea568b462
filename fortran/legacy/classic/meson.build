core_sources += files(
  'ddassl_call.f90',
  'ddassl_setup.f90',
  'ddassl_system.f90',
  'dvode_call.f90',
  'dvode_setup.f90',
  'dvode_system.f90',
  'slsqp_call.f90',
  'tolerances.f90',
  'work_system.f90',
)
