"""What passes between `Solver` and an engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from dynowrap._base.basis import Array
from dynowrap._base.options import Options as Options
from dynowrap._base.status import Status
from dynowrap._base.trajectory import Trajectory
from dynowrap._base.watch import Watch
from dynowrap._formulation import Formulation, Unknowns


class Start(NamedTuple):
    """Where one solve begins. The arrays may be shared and read-only: copy before handing them to Fortran to change.

    An override changes the value of a fixed entry or the guess of a free one, and never which entries are free.
    Without overrides or a guess, every solve of a Solver gets the very same object.
    """

    x0: Unknowns
    p: Unknowns
    lengths: Array  # (intervals,)
    grid: Array  # (intervals + 1,), the times that `lengths` give
    coefficients: Array  # (intervals, width); see `dynowrap._base.basis`
    states: Array | None = None  # (intervals + 1, n): an earlier solution on `grid`, shifted already
    states_at: Callable[[Array], Array] | None = None  # The same at any times, as (len(times), n). Slower.
    warm: Any = None  # The `Outcome.warm` of this engine class on this formulation. Not shifted; do not change it.
    shift: int = 0  # By how many intervals the earlier solution was moved.
    warm_method: str | None = None  # The method that `warm` came from; no other is shown it.
    course: Array | None = None  # (intervals + 1, n): the user's guess, in place of `states`; NaN for none.

    @classmethod
    def of(cls, formulation: Formulation) -> "Start":
        """The problem's own guess."""
        grid = formulation.grid
        guess = formulation.x0, formulation.p, grid.lengths.guess, grid.times, formulation.controls.guess
        return cls(*guess, course=formulation.course)


class Point(NamedTuple):
    t: float
    x: Array
    u: Array
    p: Array


@dataclass(slots=True)
class Outcome:
    """The best point of one solve. Its arrays go to the user, so they must not be the engine's scratch."""

    status: Status
    iterations: int
    cost: float  # With the user's sign.
    violation: float  # The worst of all constraints, between grid points too, in the user's units.
    grid: Array  # (intervals + 1,)
    states: Array  # (intervals + 1, n) on the grid; NaN where a failed integration did not reach.
    coefficients: Array  # (intervals, width)
    p: Array
    # Or a function that makes it, at any later time and on any thread. None if discrete, or if a failure left none.
    trajectory: Trajectory | Callable[[], Trajectory] | None = None
    conflict: Sequence[int] = ()  # Positions in `Formulation.row_names`, when infeasible.
    not_finite_at: Point | None = None  # Where a function gave NaN or infinity.
    failed_at: float | None = None  # The time at which an integration gave up.
    detail: str = ""  # A sentence to add to the message.
    needs_dyno: bool = False  # The engine gave up on something that only dyno handles.
    warm: Any = None  # Private to the engine; never saved or pickled.


class Engine(Protocol):
    """One method. An instance serves one thread at a time and keeps nothing from one solve that changes the next."""

    def __init__(self, formulation: Formulation, options: Options) -> None: ...

    @staticmethod
    def refusal(formulation: Formulation) -> str | None:
        """Why this method cannot take the problem, as a sentence that names one that can; None if it can."""

    def solve(self, start: Start, watch: Watch) -> Outcome:
        """Failures are statuses, and nothing warns. The watch is told the cost as minimised: negated to maximise."""


class Simulator(Engine, Protocol):
    def simulate(self, start: Start, watch: Watch) -> Outcome:
        """Integrate `start` as it is, even outside its bounds. Broken constraints show in `violation` only."""
