# Each kernel is compiled once per instruction set; dispatch.f90 picks at run time.
instruction_sets = {'plain': [], 'avx2': [], 'avx512': []}
if host_machine.cpu_family() == 'x86_64'
  instruction_sets += {
    'avx2': ['-mavx2', '-mfma'],
    'avx512': ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mfma', '-mprefer-vector-width=512'],
  }
endif

operations = static_library('operations', 'operations.f90', 'special_functions.f90', 'stages.f90', 'processor.c', pic: true)
kernels = [operations]
builds = [['sweep.F90', 'scalar', ['-DKERNEL_LANES=1']]]
foreach name, flags : instruction_sets
  builds += [
    ['sweep.F90', name, flags + ['-DKERNEL_LANES=16']],
    ['riccati.F90', name, flags + ['-finline-limit=1000']],
    ['riccati.F90', name + '_small', flags + ['-finline-limit=1000', '-DLEADING=8']],
  ]
endforeach
foreach build : builds
  stem = build[0].split('.')[0]
  kernels += static_library(
    f'@stem@_' + build[1], build[0],
    fortran_args: build[2] + ['-O2', '-fpeel-loops', '-fno-trapping-math', '-DKERNEL_VARIANT="@0@"'.format(build[1])],
    link_with: operations,
    pic: true,
  )
endforeach
