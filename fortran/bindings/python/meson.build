shims = files(
  'classic_shims.f90',
  'dyno_engine_shims.f90',
  'enclosure_shims.f90',
  'fit_shims.f90',
  'guide_shims.f90',
  'ipf1_shims.f90',
  'ivp_shims.f90',
  'judge_shims.f90',
  'model_shims.f90',
  'problem_shims.f90',
  'search_shims.f90',
  'seek_shims.f90',
  'shooting_shims.f90',
  'sqp_shims.f90',
)

wrapper = custom_target(
  input: shims,
  depend_files: '../../../tools/signatures.py',
  output: '_coremodule.c',
  command: [python, files('../../../tools/wrap_signatures.py'), '@OUTDIR@', '@INPUT@'],
)

numpy_folders = run_command(
  python, '-c', 'import numpy, numpy.f2py; print(numpy.get_include()); print(numpy.f2py.get_include())',
  check: true,
).stdout().strip().splitlines()

# Flags, because meson rejects absolute include directories in an environment inside the source tree.
c_flags = ['-I' + numpy_folders[0], '-I' + numpy_folders[1], '-DNPY_NO_DEPRECATED_API=NPY_1_9_API_VERSION']
f2py_object = custom_target(
  output: 'fortranobject.c',
  command: [python, '-c', 'import shutil, sys; shutil.copy(*sys.argv[1:])', numpy_folders[1] / 'fortranobject.c', '@OUTPUT@'],
)
generated = static_library(
  'f2py_generated', wrapper, f2py_object,
  c_args: c_flags + ['-w'], dependencies: python.dependency(), pic: true,
)

python.extension_module(
  '_core', shims, 'python_host.f90', 'call_python.c',
  c_args: c_flags,
  link_with: core,
  link_whole: generated,
  link_args: fortran.get_supported_link_arguments('-Wl,-z,noexecstack'),
  link_language: 'fortran',
  dependencies: [lapack, blas],
  install: true,
  subdir: 'dynowrap',
)
