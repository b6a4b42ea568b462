"""The dense form of the states, common to all engines and to saved files."""

from typing import NamedTuple

import numpy as np

from dynowrap._base.basis import Array, locate


class Trajectory(NamedTuple):
    """Knots joined by cubic Hermite polynomials. A time is repeated where the value or the slope jumps."""

    t: Array  # (knots,), never falling; at least two
    x: Array  # (knots, states)
    slope: Array  # (knots, states)

    def at(self, times: Array) -> Array:
        """The states at `times`, as (len(times), states). At a jump, the value after it."""
        index, fraction = locate(self.t, times)
        s, length = fraction[:, None], (self.t[index + 1] - self.t[index])[:, None]
        rise = self.x[index + 1] - self.x[index]
        bend = (1 - s) * (length * self.slope[index] - rise) - s * (length * self.slope[index + 1] - rise)
        values = self.x[index] + s * (rise + (1 - s) * bend)
        values[times >= self.t[-1]] = self.x[-1]
        return values


def steps(t: Array, x: Array) -> Trajectory:
    """Each state held until the next time, as in a discrete problem."""
    values = np.repeat(x, 2, axis=0)[:-1]
    return Trajectory(np.repeat(t, 2)[1:], values, np.zeros_like(values))


def straight_lines(t: Array, x: Array) -> Trajectory:
    """The states joined by chords, for a solve that failed before it had a dense trajectory."""
    with np.errstate(all="ignore"):
        chords = np.diff(x, axis=0) / np.diff(t)[:, None]
    chords[~np.isfinite(chords)] = 0.0
    return Trajectory(np.repeat(t, 2)[1:-1], np.repeat(x, 2, axis=0)[1:-1], np.repeat(chords, 2, axis=0))


def undefined_until(trajectory: Trajectory, tf: float) -> Trajectory:
    """A trajectory that a failure cut short, continued with NaN."""
    gap = np.full((2, trajectory.x.shape[1]), np.nan)
    t = np.append(trajectory.t, [trajectory.t[-1], tf])
    return Trajectory(t, np.vstack([trajectory.x, gap]), np.vstack([trajectory.slope, gap]))
