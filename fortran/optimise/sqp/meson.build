core_sources += files(
  'difference_program.f90',
  'nonlinear_program.f90',
  'quasi_newton.f90',
  'sqp.f90',
  'sqp_iteration.f90',
  'sqp_merit.f90',
  'sqp_point.f90',
  'sqp_restoration.f90',
  'sqp_scales.f90',
  'sqp_subproblem.f90',
)
