core_modules = {
  'base': ['column_operations', 'kinds', 'lapack', 'linear_algebra', 'memory', 'monitor', 'status'],
  'kernels': ['dispatch'],
  'model': ['derivatives', 'difference_model', 'graph', 'linearisation', 'model', 'tape', 'traced_model'],
  'integrate': [
    'automatic', 'consistency', 'damped_newton', 'ddassl', 'dormand_prince', 'events', 'gill', 'implicit_system',
    'integrators', 'multistep', 'nordsieck', 'runge_kutta', 'stepper', 'system', 'trajectory', 'vode',
  ],
  'integrate/lanes': ['dense_curvature', 'explicit_step', 'graph_lu', 'lane_steps', 'radau_step', 'step_graph'],
  'optimise': ['fletcher_reeves', 'section_search'],
  'optimise/interior_point': [
    'barrier_problem', 'filter_search', 'interior_point', 'newton_step', 'scales', 'staged_program',
  ],
  'optimise/quadratic': ['dual_qp', 'least_squares_qp', 'orthogonal_basis', 'quadratic_program'],
  'optimise/seek': ['principal_axes', 'seek', 'seek_cycle', 'seek_ending', 'seek_state'],
  'optimise/sqp': [
    'difference_program', 'nonlinear_program', 'quasi_newton', 'sqp', 'sqp_iteration', 'sqp_merit', 'sqp_point',
    'sqp_restoration', 'sqp_scales', 'sqp_subproblem',
  ],
  'methods': ['dop0', 'ipf1'],
  'methods/dyno': [
    'adjoint_system', 'backward', 'carrier', 'dyno', 'evaluator', 'forward', 'history', 'marks', 'motion', 'problem',
    'settings', 'variables',
  ],
  'methods/dyno/engine': ['formulated', 'instant', 'peaks', 'replay'],
  'methods/fit': ['box_step', 'jumps', 'loss', 'marquardt', 'objective', 'run', 'sensitivity', 'sweep', 'tolerances'],
  'methods/guide': [
    'audit', 'driver', 'endings', 'functions', 'options', 'problem', 'report', 'schedule', 'text', 'unknowns', 'user',
    'workspace',
  ],
  'methods/multiple_shooting': [
    'attempt', 'convergence', 'draft', 'fine_steps', 'first_iterate', 'knots', 'lagrangian', 'mesh', 'path_check',
    'point_rows', 'refinement', 'review', 'sampling', 'shooting', 'simulation', 'switches', 'transcription',
  ],
  'methods/seek': [
    'controlled_index', 'fixed_step_index', 'jets', 'response_index', 'response_record', 'sensitivity_equations',
    'supplied_objective',
  ],
}
core_sources = []
foreach folder, names : core_modules
  foreach name : names
    core_sources += folder / name + '.f90'
  endforeach
endforeach

subdir('kernels')
core = static_library('dynowrap_core', core_sources, link_whole: kernels, dependencies: [lapack, blas], pic: true)
subdir('bindings')
