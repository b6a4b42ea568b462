# The libraries that Fortran 77 programs link.
library_options = {
  'link_with': core,
  'link_args': fortran.get_supported_link_arguments('-Wl,-z,noexecstack', '-Wl,--exclude-libs,ALL'),
  'link_language': 'fortran',
  'install': true,
  'install_dir': python.get_install_dir() / 'dynowrap',
}

# DYNO's callers supply process, costi and costni, so those stay undefined here.
shared_library(
  'dyno', 'fixed_routines.f90', 'fixed_calls.f90', 'entry_points.f90',
  dependencies: [lapack, blas],
  override_options: ['b_lundef=false'],
  kwargs: library_options,
)

shared_library(
  'dyno_classic', 'classic_calls.f90', 'classic_entry_points.f90', 'classic_host.c', 'classic_routines.f90',
  'deck_calls.f90',
  dependencies: [lapack, blas, dependency('dl')],
  kwargs: library_options,
)
subdir('bin')
