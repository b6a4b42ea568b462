# The library that Fortran 77 programs link. They supply process, costi and costni, so those stay undefined here.
shared_library(
  'dyno', 'fixed_routines.f90', 'fixed_calls.f90', 'entry_points.f90',
  link_with: core,
  link_args: fortran.get_supported_link_arguments('-Wl,-z,noexecstack', '-Wl,--exclude-libs,ALL'),
  link_language: 'fortran',
  dependencies: [lapack, blas],
  override_options: ['b_lundef=false'],
  install: true,
  install_dir: python.get_install_dir() / 'dynowrap',
)
