core_sources += files(
  'band_lu.f90',
  'column_operations.f90',
  'damped_newton.f90',
  'grace.f90',
  'kinds.f90',
  'lapack.f90',
  'linear_algebra.f90',
  'memory.f90',
  'monitor.f90',
  'status.f90',
  'store.f90',
)
