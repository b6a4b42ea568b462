"""Runs multiple shooting on ever closer surrogates, until the true functions agree with one along its solution."""

from dataclasses import replace

import numpy as np

from dynowrap._engines import Options, Outcome, Start, engine_class
from dynowrap._formulation import Formulation
from dynowrap._solution import Solution
from dynowrap._solver import starts
from dynowrap._solver.kinks import samples, search
from dynowrap._solver.kinks.surrogate import Surrogate
from dynowrap._status import Status
from dynowrap._watch import Watch

_METHOD = "multiple-shooting"
_WIDEST, _NARROWEST = 0.1, 1e-9  # Of a kink's size.
_ITERATIONS, _SETBACKS = 300, 2
_AGREEMENT = 1e-6  # Unless `rtol` is given.
_ACCEPTABLE = 10  # Times the agreement, if no narrower rounding can be solved.


def solve_without_kinks(
    formulation: Formulation, options: Options, start: Start, failed: Outcome, watch: Watch
) -> Outcome:
    """A success, or else `failed`, which is what multiple shooting made of the problem as it stands."""
    f, controls = formulation, formulation.controls
    unknown = [False, *[True] * f.n, *(controls.lower < controls.upper).tolist(), *f.p.free.tolist()]
    steady = [*[f.discrete] * (1 + f.n), *[degree == 0 for degree in controls.degree], *[True] * f.n_p]
    found = {g: search.candidates(g, unknown, steady) for g in f.functions if g is not f.initial}
    if not any(found.values()):
        return failed
    with np.errstate(all="ignore"):
        points = samples.scattered(f, Solution(f, failed, _METHOD, ""))
        kinks = {g: search.confirmed(g, some, points) for g, some in found.items() if some}
        for lift in (True, False):
            surrogate = Surrogate(f, kinks, lift)
            outcome = _narrow(f, surrogate, options, start, watch) if surrogate.lifted or not lift else None
            if outcome is not None:
                return outcome if outcome.status == Status.SUCCESS else replace(failed, status=outcome.status)
    return failed


def _narrow(f: Formulation, surrogate: Surrogate, options: Options, start: Start, watch: Watch) -> Outcome | None:
    """A success, an interruption or None."""
    if not (surrogate.lifted or surrogate.rounds):
        return None
    agreement = options.rtol or _AGREEMENT
    options, start = options._replace(max_iterations=options.max_iterations or _ITERATIONS), surrogate.start(start)
    share, narrowing, iterations, setbacks, best = _WIDEST, 0.1, 0, 0, None
    while share > _NARROWEST:
        smooth = Formulation(surrogate.problem(share))
        if engine_class(_METHOD).refusal(smooth):
            break
        outcome = engine_class(_METHOD)(smooth, options).solve(start, watch)
        iterations += outcome.iterations
        if outcome.status in (Status.TIME_LIMIT, Status.STOPPED):
            return outcome
        if outcome.status != Status.SUCCESS:
            if share == _WIDEST or setbacks == _SETBACKS:
                break
            setbacks, narrowing = setbacks + 1, narrowing**0.5
            share /= narrowing
            continue
        solution = Solution(smooth, outcome, _METHOD, "")
        error = samples.disagreement(f, smooth, solution)
        if error <= _ACCEPTABLE * agreement:
            best = outcome
        if error <= agreement or not surrogate.rounds:
            break
        start = starts.from_solution(smooth, solution, 0)
        start = starts.with_overrides(smooth, start, None if f.initial else solution.x[0], solution.p)
        share *= narrowing
    if best is None:
        return None
    own = best.coefficients[:, : f.controls.offset[-1]].copy()
    return replace(best, iterations=iterations, coefficients=own, warm=None)
