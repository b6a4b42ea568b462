"""The Fortran objective of a fit, as Python owns it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynowrap import _core
from dynowrap._base.status import Status
from dynowrap._base.watch import Watch
from dynowrap._fit.study import Run, Source, Study
from dynowrap._trace.model import Model, Vector
from dynowrap._trace.record import Record

LOSSES = ("linear", "soft_l1", "huber", "cauchy", "arctan")


class Recipe(NamedTuple):
    """How the cost and its derivatives are computed."""

    rtol: float = 1e-8
    atol: float = 0.0  # 0 follows the size of each state.
    loss: int = 0
    f_scale: float = 1.0
    by_differences: bool = False
    most_steps: int = 2_000_000
    floor: float = 0.1  # Without `atol`, values below this share of a state's peak get no more digits.

    def tighter(self) -> "Recipe":
        return self._replace(rtol=max(self.rtol / 100, 1e-14), atol=self.atol / 100)

    def rough(self) -> "Recipe":
        """Good enough far from a minimum, except under differences."""
        return self if self.by_differences else self._replace(rtol=max(self.rtol, 1e-5))

    def cost(self, residuals: Vector) -> float:
        return float(self.losses(residuals)[0].sum() if self.loss else residuals @ residuals)

    def losses(self, residuals: Vector) -> tuple[Vector, Vector]:
        """Each residual's share of the cost, and its weight."""
        return _core.fit_loss(self.loss, self.f_scale, residuals)


class Goal(NamedTuple):
    """When a descent ends; see `search_t` in Fortran."""

    tolerance: float
    slack: float
    noise: float


class Descent(NamedTuple):
    x: Vector
    cost: float
    iterations: int
    status: Status


class Sweep(NamedTuple):
    samples: Vector  # (times, 1 + the run's unknowns, outputs): values, then derivatives
    x0: Vector
    end: Vector  # (1 + the run's unknowns, n), likewise
    reached: float
    status: Status


class Linearisation(NamedTuple):
    """Weighted residuals, model minus data, with the gaps left out."""

    residuals: Vector
    jacobian: Vector | None
    sweeps: list[Sweep]
    status: Status


class Chain(NamedTuple):
    """A point of a fit. Each experiment is one run, or several whose starts are further unknowns."""

    experiments: list[list[Run]]
    limits: Vector
    x: Vector

    @classmethod
    def uncut(cls, study: Study, x: Vector) -> "Chain":
        return cls([[run] for run in study.runs], limits_of(study, x), x)

    @property
    def runs(self) -> list[Run]:
        return [run for runs in self.experiments for run in runs]


class Models:
    """A study's functions as Fortran models. One thread uses them at a time."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._made: dict[int, Model] = {}
        self._free_p = [any(unknowns) for unknowns in zip(*[run.p.unknown.tolist() for run in study.runs], strict=True)]

    def of(self, source: Source, moving: bool = False) -> Model:
        """`moving` asks for derivatives by t and u too."""
        if id(source) not in self._made:
            study = self.study
            varies = [moving, *[True] * study.n, *[moving] * study.m, *self._free_p][-source.n_in :]
            is_traced = isinstance(source, Record)
            self._made[id(source)] = Model(source, varies, len(source.outputs)) if is_traced else source.model(varies)  # type: ignore[arg-type, union-attr]
        return self._made[id(source)]

    def handle(self, source: Source | None, moving: bool = False) -> int:
        return 0 if source is None else self.of(source, moving).handle


class Objective:
    """The cost of some runs. `limits` has a row for each unknown: scale, lower bound, upper bound, logarithmic."""

    handle = 0

    def __init__(self, models: Models, runs: Sequence[Run], limits: Vector, recipe: Recipe) -> None:
        self.models, self.runs, self.limits, self.recipe = models, runs, np.asfortranarray(limits), recipe
        self._free = _core.fit_free
        study = models.study
        handles = [models.handle(study.dynamics), models.handle(study.observe)]
        for condition, jump, direction in study.events:
            handles += [models.handle(condition, True), models.handle(jump, True), direction]
        self.handle = _core.fit_new(handles, study.algebraic, study.discrete, len(runs))
        if not self.handle or any([self._set_run(index, run) for index, run in enumerate(runs)]):
            raise MemoryError("There is not enough memory for the data of this fit.")

    def __del__(self) -> None:
        if self.handle:
            self._free(self.handle)

    def _set_run(self, index: int, run: Run) -> int:
        knots, powers = run.schedule
        end = run.end or run.x0._replace(unknown=0 * run.x0.unknown)
        sizes = [len(run.sizes), len(run.p.values), *powers.shape[::-1], *run.measured.shape[::-1]]
        reals = [
            run.x0.values,
            run.p.values,
            run.sizes,
            knots,
            powers,
            run.times,
            run.measured,
            run.weights,
            end.values,
        ]
        integers = np.concatenate((run.x0.unknown, run.p.unknown, end.unknown))
        initial = self.models.handle(run.initial)
        return _core.fit_set_run(self.handle, index + 1, initial, sizes, np.concatenate(reals, axis=None), integers)

    def _configure(self, recipe: Recipe) -> None:
        study = self.models.study
        # Differences of a callback are too noisy for a tight test of the sensitivities.
        sensitivity_rtol = min(max(100 * recipe.rtol, 1e-9 if study.compiled else 1e-5), 1e-3)
        tolerances = [recipe.rtol, sensitivity_rtol, recipe.floor, *[recipe.atol] * study.n]
        _core.fit_configure(
            self.handle, tolerances, recipe.most_steps, recipe.by_differences, recipe.loss, recipe.f_scale
        )

    def minimise(
        self, guess: Vector, goal: Goal, iterations: tuple[int, int], watch: Watch, recipe: Recipe | None = None
    ) -> Descent:
        """`iterations` are the count so far and the count to stop at."""
        self._configure(recipe or self.recipe)
        counts = (len(self.models.study.names), *iterations)
        x, cost, done, status = _core.fit_minimise(self.handle, guess, self.limits, goal, counts, *watch.arguments())
        return Descent(x, cost, done, Status(status))

    def sweep(
        self, index: int, x: Vector, watch: Watch, differentiate: bool = False, recipe: Recipe | None = None
    ) -> Sweep:
        self._configure(recipe or self.recipe)
        run = self.runs[index]
        copies = 1 + len(columns_of(run)) if differentiate else 1
        samples, states, reached, status = _core.fit_simulate(
            self.handle, index + 1, x, self.limits, run.measured.shape[1], copies, len(run.times), len(run.sizes),
            *watch.arguments(),
        )  # fmt: skip
        if status:
            samples[:] = states[:] = np.nan
        return Sweep(samples.T, states[:, 0], states[:, 1:].T, reached, Status(status))

    def linearise(
        self, x: Vector, watch: Watch, differentiate: bool = True, recipe: Recipe | None = None
    ) -> Linearisation:
        sweeps = [self.sweep(index, x, watch, differentiate, recipe) for index in range(len(self.runs))]
        residuals, blocks = [], []
        for run, sweep in zip(self.runs, sweeps, strict=True):
            used = run.weights != 0
            weights, samples = run.weights[used], sweep.samples.transpose(0, 2, 1)[used]
            residuals.append((samples[:, 0] - run.measured[used]) * weights)
            if differentiate:
                blocks.append(np.zeros((len(weights), len(x))))
                blocks[-1][:, columns_of(run)] = samples[:, 1:] * weights[:, None]
        status = next((sweep.status for sweep in sweeps if sweep.status), Status.SUCCESS)
        return Linearisation(np.concatenate(residuals), np.concatenate(blocks) if blocks else None, sweeps, status)


def columns_of(run: Run) -> list[int]:
    return [j - 1 for j in run.p.unknown.tolist() + run.x0.unknown.tolist() if j]


def limits_of(study: Study, guess: Vector) -> Vector:
    unknowns = study.unknowns
    return np.array([np.where(unknowns.log, 0.0, np.abs(guess)), unknowns.lower, unknowns.upper, unknowns.log]).T
