core_sources += files(
  'dual_qp.f90',
  'least_squares_qp.f90',
  'orthogonal_basis.f90',
  'quadratic_program.f90',
)
