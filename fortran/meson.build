core_sources = files('kernels/dispatch.f90')
foreach folder : [
  'base',
  'drivers',
  'integrate/flow',
  'integrate/lanes',
  'integrate/steppers',
  'judge',
  'legacy',
  'legacy/classic',
  'legacy/guide',
  'legacy/seek',
  'methods/dyno',
  'methods/fit',
  'methods/shooting',
  'model',
  'optimise/least_squares',
  'optimise/line_search',
  'optimise/quadratic',
  'optimise/seek',
  'optimise/sqp',
  'optimise/staged',
  'problem',
]
  subdir(folder)
endforeach

subdir('kernels')
core = static_library('dynowrap_core', core_sources, link_whole: kernels, dependencies: [lapack, blas], pic: true)
subdir('bindings/python')
subdir('bindings/f77')
