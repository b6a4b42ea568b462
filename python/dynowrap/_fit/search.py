"""A study as Fortran holds it, and what Fortran finds there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynowrap import _core
from dynowrap._base import basis
from dynowrap._base.options import Options
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._fit.study import Nodes, Run, Source, Study
from dynowrap._results.fit_plot import Curves
from dynowrap._trace.model import Model, Vector
from dynowrap._trace.record import Record

# Fortran numbers these in their order.
LOSSES = ("linear", "soft_l1", "huber", "cauchy", "arctan")
METHODS = ("auto", "single-shooting", "multiple-shooting")
ROUTES = ("single-shooting", "multiple-shooting", "growing-horizon", "rescaled-guess")

DEFAULT_RTOL = 1e-8  # Far below the noise of measurements, so that error bars do not depend on it.
_DEFAULT_TOL = 1e-10  # Of the cost, which leaves each value within about 1e-4 standard errors of the minimum.
_CURVE_POINTS = 1000  # About one for each pixel across a plot.
_NO_LIMIT = 2**31 - 1
_NO_MEMORY = "There is not enough memory for the data of this fit."


class Recipe(NamedTuple):
    """How the cost and its derivatives are computed; see `recipe_t` and `loss_t`."""

    loss: int = 0
    f_scale: float = 1.0
    rtol: float = DEFAULT_RTOL
    atol: float = 0.0  # 0 follows the size of each state.
    floor: float = 0.1  # Of a state's peak. Smaller values hardly count in a sum of squares, so get no more digits.
    by_differences: bool = False
    stiffness: float = 0.0
    keen: bool = False
    audited: bool = False
    max_step: float = np.inf


class Response(NamedTuple):
    values: Vector  # (times, outputs); NaN after a failure
    x0: Vector
    reached: float
    status: int
    cuts: int = 0


class Local(NamedTuple):
    """The fit at one point; see `linearisation_t`."""

    responses: list[Response]
    cost: float
    residuals: Vector
    jacobian: Vector  # Empty if it was not computed.
    unexplained: float  # The share of the data's variation.
    within_noise: bool


class FittedModel(NamedTuple):
    """A study at one point, as plain data."""

    study: Study
    runs: Sequence[Run]  # With nodes, if the model is too unstable to be integrated in one go.
    x: Vector
    recipe: Recipe

    def curves(self) -> list[Curves]:
        runs = [_densely_sampled(run, self.study) for run in self.runs]
        responses = Search(self._replace(runs=runs)).evaluate(Watch()).responses
        return [Curves(run.times, response.values) for run, response in zip(runs, responses, strict=True)]

    def profile(self, index: int, rise: float, width: float) -> tuple[float, float]:
        search = Search(self)
        return _core.fit_profile(search.handle, index + 1, rise, width, *Watch().arguments())


class Finding(NamedTuple):
    model: FittedModel
    local: Local
    status: Status
    iterations: int = 0
    route: int = 0
    disputed: tuple[int, float] | None = None  # The experiment and the time at which the replay differs most.


class Search:
    """It owns the functions' models, which hold scratch space, so one thread uses it at a time."""

    handle = 0

    def __init__(self, start: FittedModel) -> None:
        self._start, study = start, start.study
        self._free = _core.fit_free  # Still there when the interpreter shuts down.
        self._models: dict[int, tuple[int, Model]] = {}
        self._free_p = [any(entry) for entry in zip(*[run.p.unknown.tolist() for run in start.runs], strict=True)]
        self._enter(study.dynamics, moving=bool(study.events and study.algebraic))
        observe, initials = self._enter(study.observe), [self._enter(run.initial) for run in start.runs]
        events = [(self._enter(when, True), self._enter(jump, True), way) for when, jump, way in study.events]
        problem = self._described(events)
        _, lower, upper, log, _ = study.unknowns
        self.handle = _core.fit_new(
            problem, observe, len(start.runs), start.x, lower, upper, log, study.is_parameter, study.signal,
            study.has_sigma, **start.recipe._asdict(),
        )  # fmt: skip
        _core.problem_free(problem)
        for which, (run, initial) in enumerate(zip(start.runs, initials, strict=True), 1):
            if _core.fit_set_experiment(
                self.handle, which, initial, *run.x0, run.sizes, *run.p, run.schedule.powers.T, run.schedule.knots,
                run.times, run.measured.T, run.weights.T,
            ):  # fmt: skip
                raise MemoryError(_NO_MEMORY)
            if run.nodes is not None:
                _core.fit_cut(self.handle, which, run.nodes.times, run.nodes.states.T)

    def __del__(self) -> None:
        if self.handle:
            self._free(self.handle)

    def _enter(self, source: Source | None, moving: bool = False) -> int:
        """The number of a function. `moving` asks for derivatives by t and u too."""
        if source is None:
            return 0
        if id(source) not in self._models:
            study = self._start.study
            varies = [moving, *[True] * study.n, *[moving] * study.m, *self._free_p][-source.n_in :]
            model = Model(source, varies, len(source.outputs)) if isinstance(source, Record) else source.model(varies)
            self._models[id(source)] = len(self._models) + 1, model
        return self._models[id(source)][0]

    def _described(self, events: list[tuple[int, int, int]]) -> int:
        study, handles = self._start.study, [model.handle for _, model in self._models.values()]
        problem = _core.problem_new(
            handles, study.n - study.algebraic, study.algebraic, study.n_p, study.discrete, False, 0, 0, 0
        )
        nodes = basis.nodes(max([run.schedule.powers.shape[1] for run in study.runs]) - 1)
        for _ in range(study.m):
            _core.problem_add_control(problem, nodes, False, -np.inf, np.inf, -np.inf, np.inf)
        for event in events:
            _core.problem_add_event(problem, *event)
        return problem

    def run(self, method: str, options: Options, content: bool, watch: Watch) -> Finding:
        study, runs, _, recipe = self._start
        tol, most = options.tol or _DEFAULT_TOL, _NO_LIMIT if options.max_iterations is None else options.max_iterations
        x, status, iterations, route, disputed, time, *ended_with = _core.fit_search(
            self.handle, len(study.names), METHODS.index(method), content, study.smooth, tol, most, *watch.arguments()
        )
        rtol, atol, floor, by_differences, stiffness, keen, audited = ended_with
        recipe = recipe._replace(rtol=rtol, atol=atol, floor=floor, stiffness=stiffness)
        recipe = recipe._replace(by_differences=bool(by_differences), keen=bool(keen), audited=bool(audited))
        local = self._local()
        runs = list(runs)
        for i, response in enumerate(local.responses):
            if response.cuts:
                times, states = _core.fit_nodes(self.handle, i + 1, study.n - study.algebraic, response.cuts)
                runs[i] = runs[i]._replace(nodes=Nodes(times, states.T))
        model = FittedModel(study, runs, x, recipe)
        return Finding(model, local, Status(status), iterations, route, (disputed - 1, time) if disputed else None)

    def evaluate(self, watch: Watch, differentiate: bool = False) -> Local:
        _core.fit_evaluate(self.handle, differentiate, *watch.arguments())
        return self._local()

    def _local(self) -> Local:
        status, cost, unexplained, within_noise, *shape = _core.fit_figures(self.handle)
        if status == Status.TOO_LARGE:
            raise MemoryError(_NO_MEMORY)
        study, responses = self._start.study, []
        for which, run in enumerate(self._start.runs, 1):
            response = _core.fit_response(self.handle, which, study.outputs, len(run.times), study.n)
            responses.append(Response(response[0].T, *response[1:]))
        return Local(responses, cost, *_core.fit_rows(self.handle, *shape), unexplained, bool(within_noise))


def _densely_sampled(run: Run, study: Study) -> Run:
    knots = run.schedule.knots
    times = np.union1d(knots if study.discrete else np.linspace(knots[0], knots[-1], _CURVE_POINTS), run.times)
    gaps = np.zeros((len(times), study.outputs))
    return run._replace(times=times, measured=gaps, weights=gaps)
