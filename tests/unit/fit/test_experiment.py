import numpy as np
import pandas as pd
import pytest
from fit_cases import TIMES, decay, decay_data

import dynowrap as dw

Y = 2 * np.exp(-0.7 * TIMES)


@pytest.mark.parametrize(
    "data",
    [
        (TIMES, Y),
        np.column_stack((TIMES, Y)),
        pd.DataFrame({"c": Y, "time": TIMES}),
        pd.Series(Y, TIMES),
        dw.Experiment(pd.Series(TIMES), pd.DataFrame({"c": pd.array([None, *Y[1:]], dtype="Float64")})),
        dw.Experiment(pd.to_timedelta(TIMES, unit="s"), {"c": Y}),
        dw.Experiment(TIMES, np.ma.masked_greater([99, *Y[1:]], 50)),
    ],
)
def test_arrays_and_pandas_objects_are_data(data):
    assert dw.fit(decay(), data).p == pytest.approx([0.7])


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_timestamps_become_seconds(zone):
    stamps = pd.DatetimeIndex(["2024-01-01 00:01", "2024-01-01 00:00"], tz=zone)
    assert dw.Experiment(stamps, [1, 2]).t.tolist() == [60, 0]


def test_columns_find_their_states_by_name():
    problem = dw.Problem(lambda t, x, u, p: [-p[0] * x[0], p[0] * x[0]], {"A": 2, "B": 0}, 5, parameters=[dw.Free(1)])
    for columns in ({"b": 2 - Y, "a": Y}, {"B (mol/L)": 2 - Y}):
        assert dw.fit(problem, dw.Experiment(TIMES, columns)).p == pytest.approx([0.7])
    with pytest.raises(ValueError, match="neither all by name nor by position"):
        dw.fit(problem, dw.Experiment(TIMES, {"B": 2 - Y, "other": Y}))


@pytest.mark.parametrize(
    ("t", "y", "options", "error", "complaint"),
    [
        ([0, np.nan], [1, 2], {}, ValueError, r"t\[1\] = nan"),
        ([], [], {}, ValueError, "at least one time"),
        ([0, 1], [[1, 2]] * 3, {}, ValueError, "Transpose"),
        ([0, 1], [1, np.inf], {}, ValueError, r"y\[1, 0\] = inf"),
        ([0, 1], [np.nan] * 2, {}, ValueError, "no measurement"),
        ([0, 1], [1j, 2], {}, TypeError, "real numbers"),
        ([0, 1], ["1", "2"], {}, TypeError, "real numbers"),
        ([0, 1], [1, 2], {"sigma": 0}, ValueError, "`sigma` must be positive"),
        ([0, 1], [1, 2], {"sigma": [1, 2, 3]}, ValueError, "`sigma` must be one number"),
        ([0, 1], [1, 2], {"inputs": [np.sin]}, TypeError, "Signal"),
    ],
)
def test_bad_measurements_are_refused(t, y, options, error, complaint):
    with pytest.raises(error, match=complaint):
        dw.Experiment(t, y, **options)


@pytest.mark.parametrize(
    ("problem", "data", "options", "complaint"),
    [
        (decay(0.7), decay_data(), {}, "nothing to fit"),
        (decay(), dw.Experiment([-1, 1], [1, 2]), {}, "before the problem's t0"),
        (decay(), dw.Experiment([1], [[1, 2]]), {}, "2 columns, but the problem has 1 states"),
        (decay(), decay_data(parameters={"q": 1}), {}, "the key 'q'"),
        (decay(), decay_data(parameters=[1, 2]), {}, "has 2 entries"),
        (decay(controls=[0, 0]), decay_data(inputs=[1]), {}, "1 `inputs`"),
        (decay(constraints=[dw.Final(lambda t, x, u, p: x, equals=0)]), decay_data(), {}, "no `constraints`"),
        (decay(), [], {}, "`data` is empty"),
        (decay(), decay_data(), {"loss": "l0"}, "`loss` must be one of"),
        (decay(), decay_data(), {"rtol": -1}, "`rtol` must be positive"),
        (decay().replace(parameters=[dw.Free(1)] * 3000), decay_data(), {}, "past the limit"),
    ],
)
def test_bad_fits_are_refused(problem, data, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        dw.fit(problem, data, **options)
