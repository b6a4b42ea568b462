# Written by `make stub` from fortran/bindings/python/*_shims.f90.

from typing import SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

def classic_ddassl(
    callable: SupportsIndex,
    neq: SupportsIndex,
    t: float,
    y: NDArray[np.float64],
    yprime: NDArray[np.float64],
    tout: float,
    info: NDArray[np.int32],
    rtol: NDArray[np.float64],
    atol: NDArray[np.float64],
    rwork: NDArray[np.float64],
    lrw: SupportsIndex,
    iwork: NDArray[np.int32],
    liw: SupportsIndex,
) -> tuple[float, int]: ...
def classic_dvindy(
    callable: SupportsIndex,
    memory: ArrayLike,
    t: float,
    k: SupportsIndex,
    yh: ArrayLike,
    nyh: SupportsIndex,
    dky: NDArray[np.float64],
) -> int: ...
def classic_dvode(
    callable: SupportsIndex,
    memory: NDArray[np.int32],
    neq: SupportsIndex,
    y: NDArray[np.float64],
    t: float,
    tout: float,
    itol: SupportsIndex,
    rtol: ArrayLike,
    atol: ArrayLike,
    itask: SupportsIndex,
    istate: SupportsIndex,
    iopt: SupportsIndex,
    rwork: NDArray[np.float64],
    lrw: SupportsIndex,
    iwork: NDArray[np.int32],
    liw: SupportsIndex,
    mf: SupportsIndex,
) -> tuple[float, int]: ...
def classic_dvode_sizes() -> int: ...
def classic_slsqp(
    m: SupportsIndex,
    meq: SupportsIndex,
    la: SupportsIndex,
    n: SupportsIndex,
    x: NDArray[np.float64],
    xl: ArrayLike,
    xu: ArrayLike,
    f: float,
    c: NDArray[np.float64],
    g: ArrayLike,
    a: ArrayLike,
    acc: float,
    iter: SupportsIndex,
    mode: SupportsIndex,
    w: NDArray[np.float64],
    l_w: SupportsIndex,
    l_jw: SupportsIndex,
) -> tuple[float, float, int, int]: ...
def cvp_gradients(
    handle: SupportsIndex,
    rtol: float,
    lift_every: SupportsIndex,
    scales: ArrayLike,
    shift: ArrayLike,
    m: SupportsIndex,
) -> tuple[NDArray[np.float64], NDArray[np.float64], int, int]: ...
def cvp_solve(
    handle: SupportsIndex,
    tolerance: float,
    rtol: float,
    atol: float,
    max_step: float,
    max_iterations: SupportsIndex,
    max_iterations_per_start: SupportsIndex,
    may_jump: SupportsIndex,
    may_kink: SupportsIndex,
    earlier: ArrayLike,
    room: SupportsIndex,
    polls: float,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[int, NDArray[np.float64], float]: ...
def dop0_solve(
    step: SupportsIndex,
    step_jacobian: SupportsIndex,
    phi: SupportsIndex,
    phi_jacobian: SupportsIndex,
    x0: ArrayLike,
    guess: ArrayLike,
    factor: float,
    tolerance: float,
    max_iterations: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64], float, NDArray[np.float64], int, int]: ...
def enclosure_bounds(
    handle: SupportsIndex,
    lower: ArrayLike,
    upper: ArrayLike,
    centre: ArrayLike,
    least_slope: ArrayLike,
    most_slope: ArrayLike,
    radius: float,
    n_out: SupportsIndex,
) -> tuple[
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.int32],
    NDArray[np.int32],
    NDArray[np.float64],
    NDArray[np.float64],
    int,
]: ...
def enclosure_tests(
    handle: SupportsIndex,
    lower: ArrayLike,
    upper: ArrayLike,
    x: ArrayLike,
    room: SupportsIndex,
) -> tuple[int, NDArray[np.int32], NDArray[np.int32], NDArray[np.float64], NDArray[np.float64], int]: ...
def fit_cut(handle: SupportsIndex, which: SupportsIndex, cuts: ArrayLike, nodes: ArrayLike) -> None: ...
def fit_evaluate(
    handle: SupportsIndex,
    differentiate: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> None: ...
def fit_figures(handle: SupportsIndex) -> tuple[int, float, float, int, int, int, int]: ...
def fit_free(handle: SupportsIndex) -> None: ...
def fit_influence(form: SupportsIndex, scale: float, residuals: ArrayLike) -> NDArray[np.float64]: ...
def fit_new(
    problem: SupportsIndex,
    observe: SupportsIndex,
    experiments: SupportsIndex,
    x: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    logarithmic: ArrayLike,
    is_parameter: ArrayLike,
    signal: float,
    has_sigma: SupportsIndex,
    loss: SupportsIndex,
    f_scale: float,
    rtol: float,
    atol: float,
    floor: float,
    by_differences: SupportsIndex,
    stiffness: float,
    keen: SupportsIndex,
    audited: SupportsIndex,
    max_step: float,
) -> int: ...
def fit_nodes(
    handle: SupportsIndex,
    which: SupportsIndex,
    n_states: SupportsIndex,
    n_cuts: SupportsIndex,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def fit_profile(
    handle: SupportsIndex,
    unknown: SupportsIndex,
    rise: float,
    width: float,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[float, float]: ...
def fit_response(
    handle: SupportsIndex,
    which: SupportsIndex,
    outputs: SupportsIndex,
    rows: SupportsIndex,
    n: SupportsIndex,
) -> tuple[NDArray[np.float64], NDArray[np.float64], float, int, int]: ...
def fit_rows(
    handle: SupportsIndex,
    n_residuals: SupportsIndex,
    rows: SupportsIndex,
    columns: SupportsIndex,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def fit_search(
    handle: SupportsIndex,
    n: SupportsIndex,
    method: SupportsIndex,
    content: SupportsIndex,
    smooth: SupportsIndex,
    tolerance: float,
    max_iterations: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[NDArray[np.float64], int, int, int, int, float, float, float, float, int, float, int, int]: ...
def fit_set_experiment(
    handle: SupportsIndex,
    which: SupportsIndex,
    initial: SupportsIndex,
    x0: ArrayLike,
    x0_unknown: ArrayLike,
    sizes: ArrayLike,
    p: ArrayLike,
    p_unknown: ArrayLike,
    inputs: ArrayLike,
    knots: ArrayLike,
    times: ArrayLike,
    measured: ArrayLike,
    weights: ArrayLike,
) -> int: ...
def guide_admit(
    callable: SupportsIndex,
    task: SupportsIndex,
    nsta: SupportsIndex,
    ncont: SupportsIndex,
    npar: SupportsIndex,
    ntime: SupportsIndex,
    ncst: SupportsIndex,
    ncste: SupportsIndex,
    info: ArrayLike,
    rw: ArrayLike,
    nrw: SupportsIndex,
    niw: SupportsIndex,
    nlw: SupportsIndex,
) -> tuple[int, int, int, int]: ...
def guide_run(
    callable: SupportsIndex,
    time_left: float,
    quiet_time: float,
    task: SupportsIndex,
    nsta: SupportsIndex,
    ncont: SupportsIndex,
    npar: SupportsIndex,
    ntime: SupportsIndex,
    ncst: SupportsIndex,
    ncste: SupportsIndex,
    info: ArrayLike,
    has_integrands: SupportsIndex,
    tapes: ArrayLike,
    ista: ArrayLike,
    unknowns: NDArray[np.float64],
    lower: ArrayLike,
    upper: ArrayLike,
    rw: NDArray[np.float64],
    iw: NDArray[np.int32],
    lw: NDArray[np.int32],
) -> int: ...
def ipf1_published(
    f: SupportsIndex,
    f_jacobian: SupportsIndex,
    running: SupportsIndex,
    running_jacobian: SupportsIndex,
    final: SupportsIndex,
    final_jacobian: SupportsIndex,
    x0: ArrayLike,
    mesh: ArrayLike,
    x_guess: ArrayLike,
    u_guess: ArrayLike,
    penalties: ArrayLike,
    tolerances: ArrayLike,
    relative: SupportsIndex,
    enough: float,
    step: float,
    max_iterations: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64], int, int, int]: ...
def ipf1_solve(
    handle: SupportsIndex,
    twin: SupportsIndex,
    tolerance: float,
    rtol: float,
    atol: float,
    max_step: float,
    max_iterations: SupportsIndex,
    times: ArrayLike,
    states: ArrayLike,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> None: ...
def ivp_free(handle: SupportsIndex) -> None: ...
def ivp_initial_slope(handle: SupportsIndex, n: SupportsIndex) -> NDArray[np.float64]: ...
def ivp_interpolate(z: ArrayLike, h: float, offsets: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def ivp_new(
    callable: SupportsIndex,
    implicit: SupportsIndex,
    has_jacobian: SupportsIndex,
    method: SupportsIndex,
    iteration: SupportsIndex,
    max_order: SupportsIndex,
    rtol: float,
    atol: ArrayLike,
    first_step: float,
    max_step: float,
) -> tuple[int, int]: ...
def ivp_polynomial(
    handle: SupportsIndex,
    n: SupportsIndex,
    degree: SupportsIndex,
) -> tuple[NDArray[np.float64], float]: ...
def ivp_start(handle: SupportsIndex, t: float, y: ArrayLike, slope: ArrayLike) -> tuple[NDArray[np.float64], int]: ...
def ivp_step(
    handle: SupportsIndex,
    t_stop: float,
    n: SupportsIndex,
) -> tuple[float, NDArray[np.float64], int, int, int, int, int, int]: ...
def kernel_variant() -> int: ...
def model_evaluate(handle: SupportsIndex, x: ArrayLike, n_out: SupportsIndex) -> tuple[NDArray[np.float64], int]: ...
def model_free(handle: SupportsIndex) -> None: ...
def model_from_callable(callable: SupportsIndex, varies: ArrayLike, n_out: SupportsIndex) -> tuple[int, int]: ...
def model_from_record(
    code: ArrayLike,
    constants: ArrayLike,
    outputs: ArrayLike,
    varies: ArrayLike,
) -> tuple[int, int]: ...
def model_hessian(handle: SupportsIndex, x: ArrayLike, weights: ArrayLike) -> tuple[NDArray[np.float64], int]: ...
def model_jacobian(handle: SupportsIndex, x: ArrayLike, n_out: SupportsIndex) -> tuple[NDArray[np.float64], int]: ...
def problem_add_constraint(
    handle: SupportsIndex,
    kind: SupportsIndex,
    number: SupportsIndex,
    lower: ArrayLike,
    upper: ArrayLike,
    time: float,
    states: ArrayLike,
) -> None: ...
def problem_add_control(
    handle: SupportsIndex,
    nodes: ArrayLike,
    continuous: SupportsIndex,
    lower: float,
    upper: float,
    rate_lower: float,
    rate_upper: float,
) -> None: ...
def problem_add_event(
    handle: SupportsIndex,
    condition: SupportsIndex,
    jump: SupportsIndex,
    direction: SupportsIndex,
) -> None: ...
def problem_free(handle: SupportsIndex) -> None: ...
def problem_judge(
    handle: SupportsIndex,
    rtol: float,
    grid: ArrayLike,
    states: ArrayLike,
    coefficients: ArrayLike,
    p: ArrayLike,
    cost: float,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> float: ...
def problem_new(
    models: ArrayLike,
    n_states: SupportsIndex,
    n_algebraic: SupportsIndex,
    n_p: SupportsIndex,
    discrete: SupportsIndex,
    maximize: SupportsIndex,
    running_cost: SupportsIndex,
    final_cost: SupportsIndex,
    initial: SupportsIndex,
) -> int: ...
def problem_point(
    handle: SupportsIndex,
    n_x: SupportsIndex,
    n_u: SupportsIndex,
    n_p: SupportsIndex,
    width: SupportsIndex,
    intervals: SupportsIndex,
    n_rows: SupportsIndex,
    n_knots: SupportsIndex,
) -> tuple[
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.int8],
    NDArray[np.float64],
]: ...
def problem_set_breakpoints(handle: SupportsIndex, times: ArrayLike) -> None: ...
def problem_set_grid(
    handle: SupportsIndex,
    t0: float,
    tf: float,
    tf_lower: float,
    tf_upper: float,
    equal: SupportsIndex,
    movable: SupportsIndex,
    lengths: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
) -> None: ...
def problem_set_start(
    handle: SupportsIndex,
    guess: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    logarithmic: ArrayLike,
    lengths: ArrayLike,
    grid: ArrayLike,
    coefficients: ArrayLike,
    states: ArrayLike,
    are_guessed: SupportsIndex,
) -> None: ...
def problem_simulate(
    handle: SupportsIndex,
    rtol: float,
    atol: float,
    max_step: float,
    polls: float,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> None: ...
def problem_verdict(handle: SupportsIndex) -> tuple[int, int, int, float, int, float, float, float, int]: ...
def search_interval(
    handle: SupportsIndex,
    rule: SupportsIndex,
    max_evaluations: SupportsIndex,
    lower: float,
    upper: float,
    width: float,
    first_ratio: float,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[float, float, float, float, int]: ...
def seek_fixed_steps(
    dynamics: SupportsIndex,
    term: SupportsIndex,
    integral: SupportsIndex,
    t0: float,
    tf: float,
    steps: SupportsIndex,
    x0: ArrayLike,
    p: ArrayLike,
    x: NDArray[np.float64],
    lower: ArrayLike,
    upper: ArrayLike,
    typical: ArrayLike,
    gradient_tolerance: float,
    estimate: float,
    max_iterations: SupportsIndex,
    max_values: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[float, NDArray[np.float64], NDArray[np.float64], int, int, int, int, int, NDArray[np.float64]]: ...
def seek_function(
    objective: SupportsIndex,
    first: SupportsIndex,
    second: SupportsIndex,
    x: NDArray[np.float64],
    lower: ArrayLike,
    upper: ArrayLike,
    typical: ArrayLike,
    gradient_tolerance: float,
    estimate: float,
    max_iterations: SupportsIndex,
    max_values: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[float, NDArray[np.float64], NDArray[np.float64], int, int, int, int, int]: ...
def seek_set_ranges(handle: SupportsIndex, lower: ArrayLike, upper: ArrayLike, typical: ArrayLike) -> None: ...
def seek_solve(
    handle: SupportsIndex,
    tol: float,
    rtol: float,
    atol: float,
    max_step: float,
    max_iterations: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> None: ...
def shooting_describe(
    handle: SupportsIndex,
    problem: SupportsIndex,
    before_states: SupportsIndex,
    entries: ArrayLike,
    rows: ArrayLike,
    bounding_rows: ArrayLike,
) -> None: ...
def shooting_fetch(
    handle: SupportsIndex,
    n: SupportsIndex,
    points: SupportsIndex,
    width: SupportsIndex,
    n_rows: SupportsIndex,
    n_knots: SupportsIndex,
    height: SupportsIndex,
    nodes: SupportsIndex,
) -> tuple[
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.int8],
    NDArray[np.float64],
]: ...
def shooting_free(handle: SupportsIndex) -> None: ...
def shooting_lagrangian(
    handle: SupportsIndex,
    table: ArrayLike,
    grid: ArrayLike,
    parameters: ArrayLike,
    stiff: SupportsIndex,
) -> tuple[float, NDArray[np.float64], NDArray[np.float64], int]: ...
def shooting_new(
    rates: SupportsIndex,
    residuals: SupportsIndex,
    groups: ArrayLike,
    places: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    n_states: SupportsIndex,
    n_lasting: SupportsIndex,
    n: SupportsIndex,
    length_entry: SupportsIndex,
    discrete: SupportsIndex,
    pins: ArrayLike,
    last_needed_pin: SupportsIndex,
    degree: ArrayLike,
    continuous: ArrayLike,
    entries: ArrayLike,
    state_bounds: ArrayLike,
    rounder: SupportsIndex,
) -> tuple[int, int]: ...
def shooting_round(
    handle: SupportsIndex,
    rounded: SupportsIndex,
    probe: SupportsIndex,
    is_branch: ArrayLike,
) -> None: ...
def shooting_solve(
    handle: SupportsIndex,
    table: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    parameters: ArrayLike,
    sizes: ArrayLike,
    grid: ArrayLike,
    has_states: SupportsIndex,
    course: ArrayLike,
    earlier: ArrayLike,
    was_stiff: SupportsIndex,
    shift: SupportsIndex,
    tol: float,
    rtol: float,
    atol: float,
    max_step: float,
    max_iterations: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[int, int, int, float, float, float, int, int, int, int, int]: ...
def sqp_minimize(
    callable: SupportsIndex,
    guess: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    absolute_steps: ArrayLike,
    relative_steps: ArrayLike,
    central: SupportsIndex,
    differenced: ArrayLike,
    equalities: SupportsIndex,
    method: SupportsIndex,
    tolerance: float,
    noise: float,
    max_iterations: SupportsIndex,
    max_line_search: SupportsIndex,
    observer: SupportsIndex,
    time_left: float,
    quiet_time: float,
) -> tuple[
    int,
    NDArray[np.float64],
    float,
    NDArray[np.float64],
    NDArray[np.float64],
    NDArray[np.int32],
    float,
    float,
    int,
    int,
]: ...
