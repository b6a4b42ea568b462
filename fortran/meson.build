find = ['sh', '-c', 'for d in $0; do [ -e $d ] && find $d -name "$1"; done | sort']
core_sources = run_command(find, 'base kernels/dispatch.f90 model integrate optimise methods', '*.f90', check: true).stdout().split()
subdir('kernels')
core = static_library('dynowrap_core', core_sources, link_whole: kernels, dependencies: [lapack, blas], pic: true)
subdir('bindings')
