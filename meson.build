project(
  'dynowrap', 'c',
  version: '0.1.0',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'fortran_std=f2018', 'warning_level=2'],
)

how_to_install = '''
  Debian, Ubuntu: apt install gfortran liblapack-dev
  Fedora, RHEL:   dnf install gcc-gfortran lapack-devel
  macOS:          brew install gcc lapack'''

if not add_languages('fortran', required: false, native: false)
  error('Building dynowrap needs the Fortran compiler gfortran, and none was found. Install it:' + how_to_install)
endif
fortran = meson.get_compiler('fortran')
python = import('python').find_installation(pure: false)

lapack = dependency(get_option('lapack'), required: false)
if not lapack.found()
  lapack = fortran.find_library(get_option('lapack'), required: false)
endif
if not lapack.found()
  error(
    'Building dynowrap needs LAPACK, and no library "@0@" was found. Install it:'.format(get_option('lapack'))
    + how_to_install + '\nor name another, as in: pip install . -Csetup-args=-Dlapack=openblas',
  )
endif
blas = fortran.find_library('blas', required: false)

# -frecursive keeps every local off static storage, so solves can nest and run on threads.
# Exact comparisons of reals are deliberate here: structural zeros, equal bounds.
add_project_arguments(
  '-frecursive', '-fopenmp-simd', '-fno-math-errno', '-fno-semantic-interposition',
  '-Werror=trampolines', '-Wno-compare-reals',
  language: 'fortran',
)
if get_option('checks')
  add_project_arguments('-fcheck=all,no-array-temps', '-g', language: 'fortran')
endif

subdir('fortran')
install_subdir('python/dynowrap', install_dir: python.get_install_dir(), exclude_directories: ['__pycache__'])
foreach source : ['axelsson', 'bryson', 'fikar_latifi', 'originals', 'persson', 'unruh']
  python.install_sources('vendor/published' / source + '.json', subdir: 'dynowrap/legacy/published')
endforeach
