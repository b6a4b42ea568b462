"""Labelled data go by their labels, or are refused."""

import datetime
import pickle
from collections import namedtuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import dynowrap as dw


def rates(t, x, u, p):
    return [u[0] - p[0] * x[0], u[1] + p[0] * x[0] - p[1] * x[1]]


NAMED = dw.Problem(
    rates, {"A": 2, "B": 0.5}, 10, intervals=2, controls={"a": 0, "b": 0},
    parameters={"k1": dw.Free(1, 0), "k2": dw.Free(1, 0)},
)  # fmt: skip
NUMBERED = dw.Problem(rates, [2, 0.5], 10, intervals=2, controls=[0, 0], parameters=[dw.Free(1, 0), dw.Free(1, 0)])
T = np.linspace(0, 10, 21)
A = 2 * np.exp(-0.7 * T)
TABLE = pd.DataFrame({"B": 3.3 * np.exp(-0.2 * T) - 1.4 * A, "A": A})
MASKED = np.ma.array([1.0, -9999.0], mask=[0, 1])
ZONED = pd.date_range("2024-01-01", periods=2, freq="h", tz="UTC")


class WithCoordinates:
    """As an xarray.DataArray."""

    def __init__(self, values, **coords):
        self.values, self.dims, self.coords, self.ndim = np.array(values), tuple(coords), coords, len(coords)

    def __array__(self, dtype=None, copy=None):
        return self.values

    def __iter__(self):
        return iter(self.values)


def with_coordinates(entries):
    return WithCoordinates(list(entries.values()), name=list(entries))


def named_tuple(entries):
    return namedtuple("Entries", entries)(**entries)


@pytest.mark.parametrize("labelled", [pd.Series, with_coordinates, named_tuple])
def test_vectors_go_by_name(labelled):
    x0, p, u = labelled({"B": 1.0, "A": 3.0}), labelled({"k2": 0.2, "k1": 0.7}), labelled({"b": 1.0, "a": 5.0})
    for given in u, lambda t: u:
        solution = dw.simulate(NAMED, x0=x0, p=p, u=given)
        assert [*solution.x[0], *solution.p, *solution.u[0]] == pytest.approx([3, 1, 0.7, 0.2, 5, 1])
    assert NAMED.replace(x0=x0).x0 == (3, 1)
    data = dw.Experiment(T, TABLE, x0=labelled({"B": 0.5, "A": 2}), parameters=labelled({"k2": 0.2}))
    assert dw.fit(NAMED.replace(x0={"A": 9, "B": 9}), pickle.loads(pickle.dumps(data))).p[0] == pytest.approx(0.7)


def test_a_series_names_a_problems_entries():
    problem = dw.Problem(rates, pd.Series({"A": 2, "B": 1}), 1, parameters=pd.Series({"k": dw.Free(1), "m": 2}))
    assert (problem.state_names, problem.parameter_names, problem.x0) == (("A", "B"), ("k", "m"), (2, 1))


def test_a_problem_without_names_goes_by_position():
    assert dw.simulate(NUMBERED, p=pd.Series({"z": 0.7, "a": 0.2})).p.tolist() == [0.7, 0.2]
    assert dw.simulate(NUMBERED, p=pd.Series({"p[1]": 0.2, "p[0]": 0.7})).p.tolist() == [0.7, 0.2]
    assert dw.simulate(NUMBERED, u=pd.DataFrame({"z": [5.0, 6], "a": [1.0, 2]})).u.tolist() == [[5, 1], [6, 2]]
    table = TABLE[["A", "B"]]
    assert dw.fit(NUMBERED, dw.Experiment(T, table, x0=table.iloc[0])).p == pytest.approx([0.7, 0.2])


@pytest.mark.parametrize(
    "u",
    [
        pd.DataFrame({"b": [1.0, 2], "a": [5.0, 6]}),
        pd.DataFrame({"b": [1.0, 2], "a": [5.0, 6]}, index=[0.0, 5.0]),
        pd.DataFrame({"b": [1.0, 2], "a": [5.0, 6]}, index=ZONED),
        WithCoordinates([[1.0, 5], [2, 6]], time=[0, 5], name=["b", "a"]),
        np.array([(1.0, 5.0), (2.0, 6.0)], dtype=[("b", float), ("a", float)]),
    ],
)
def test_tables_of_controls_go_by_name(u):
    assert dw.simulate(NAMED, u=u).u.tolist() == [[5, 1], [6, 2]]


@pytest.mark.parametrize(
    "sigma",
    [
        {"A": 1, "B": 2},
        pd.Series({"A": 1, "other": 9, "B": 2}),
        pd.DataFrame({"A": 1 + 0 * T, "B": 2}),
        pd.DataFrame({"A_error": 1 + 0 * T, "B_error": 2}),
        with_coordinates({"A": 1, "B": 2}),
    ],
)
def test_sigma_goes_by_name(sigma, tmp_path):
    TABLE.assign(time=T).to_csv(tmp_path / "run.csv", index=False)
    for data in dw.Experiment(T, TABLE, sigma=sigma), dw.Experiment.from_csv(tmp_path / "run.csv", sigma=sigma):
        assert data.names == ("B", "A") and (data.sigma == [2, 1]).all()


def test_measurements_keep_their_names_and_gaps():
    assert dw.Experiment(T, WithCoordinates(TABLE, time=T, name=["B", "A"])).names == ("B", "A")
    assert dw.Experiment(T, TABLE.to_records(index=False)).names == ("B", "A")
    np.testing.assert_array_equal(dw.Experiment([0, 1], [MASKED, MASKED]).y, [[1, np.nan]] * 2)


@pytest.mark.parametrize("container", [list, pd.DatetimeIndex, pd.Series])
def test_zoned_times_count_the_time_that_passed(container):
    start = datetime.datetime(2024, 3, 30, 23, tzinfo=datetime.UTC)
    stamps = [(start + datetime.timedelta(hours=h)).astimezone(ZoneInfo("Europe/Paris")) for h in range(5)]
    assert dw.Experiment(container(stamps), np.arange(5.0)).t.tolist() == [3600 * h for h in range(5)]


def states(t, x, u, p):
    return x


SWAPPED = pd.Series({"B": 1.0, "A": 2.0})
SHUFFLED = pd.Series([1.0, 2.0], index=[1, 0])


@pytest.mark.parametrize(
    ("action", "complaint"),
    [
        (lambda: dw.simulate(NAMED, p=SWAPPED), "no entry 'B'"),
        (lambda: dw.simulate(NAMED, p=SHUFFLED), "out of order"),
        (lambda: dw.simulate(NAMED, p=pd.Series([1, 2], ["k1", "k1"])), "twice"),
        (lambda: dw.simulate(NAMED, p=pd.Series([1, 2], ["k2", 0])), "all strings"),
        (lambda: dw.simulate(NAMED, x0=MASKED), "masked"),
        (lambda: dw.simulate(NAMED, u=np.ma.stack([MASKED, MASKED])), "masked"),
        (lambda: dw.simulate(NAMED, u=pd.DataFrame({"a": [1, 2], "b": 0}, index=[0, 9])), "intervals start at"),
        (lambda: dw.simulate(NAMED, u={"a": pd.Series([1, 2], ZONED[::-1])}), "not in the order"),
        (lambda: dw.simulate(NAMED).state(ZONED), "timestamps"),
        (lambda: dw.simulate(NAMED).control(np.array([1, 2], "timedelta64[s]")), "timedelta"),
        (lambda: dw.simulate(NAMED).state(np.ma.array([1, 2], mask=[0, 1])), "got nan"),
        (lambda: NAMED.replace(tf=np.timedelta64(5, "ns")), "real number"),
        (lambda: dw.Free(1, lower=np.ma.masked), "masked"),
        (lambda: dw.Control(SHUFFLED), "out of order"),
        (lambda: dw.Control(rate=pd.Series({"upper": 1, "lower": 1})), "names to match"),
        (lambda: dw.Final(states, equals=SWAPPED), "names to match"),
        (lambda: dw.Path(states, upper=SWAPPED), "names to match"),
        (lambda: dw.Path(states, lower=MASKED), "masked"),
        (lambda: dw.Signal(ZONED, [0, 1]), "timestamps"),
        (lambda: dw.Signal([0, 1], MASKED), r"values\[1\] = nan"),
        (lambda: dw.Signal(pd.Series([0, 1]), SHUFFLED), "labelled differently"),
        (lambda: dw.Signal([0, 1], [0, 1])(ZONED), "timestamps"),
        (lambda: dw.Experiment(MASKED, [1, 2]), "masked"),
        (lambda: dw.Experiment(pd.Series(T), TABLE[::-1]), "labelled differently"),
        (lambda: dw.Experiment(T, {"A": TABLE.A, "B": TABLE.B[::-1]}), "labelled differently"),
        (lambda: dw.Experiment(T, TABLE, sigma=TABLE[::-1]), "labelled differently"),
        (lambda: dw.Experiment(T, TABLE, sigma=pd.Series({"A": 1, "C": 2})), "columns of `y` are"),
        (lambda: dw.Experiment(T, TABLE.to_numpy(), sigma=SWAPPED), "have no names"),
        (lambda: dw.Experiment(T, TABLE, inputs=SWAPPED), "names to match"),
        (lambda: dw.Experiment([0, 1], WithCoordinates(np.eye(2), name=["A", "B"], time=[0, 1])), "Transpose"),
        (lambda: dw.Experiment([ZONED[0], ZONED[1].tz_localize(None)], [1, 2]), "mixes kinds of time"),
    ],
)
def test_labels_that_cannot_be_followed_are_refused(action, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        action()
