import csv
import io
import os
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import dynowrap as dw

FIRST_VERSION = Path(__file__).with_name("solution_version_1.npz")
AWKWARD = ["=1+1", "<b>$\\frac{$</b>", "_hidden, \x1b[2J"]
TIMES = np.linspace(0, 1, 37)


def bryson_denham(names=("height", "speed", "thrust")):
    """With the wall at 0.3 out of reach, u = -2, the height is t - t^2 and the cost is 2."""
    return dw.Problem(
        lambda t, x, u, p: [x[1], u[0]],
        {names[0]: 0, names[1]: 1},
        1,
        intervals=5,
        controls={names[2]: dw.Control(0, -3, 3, degree=1)},
        parameters={"wall": 0.3},
        running_cost=lambda t, x, u, p: u[0] ** 2 / 2,
        constraints=[
            dw.Final(lambda t, x, u, p: x, equals=[0, -1]),
            dw.Path(lambda t, x, u, p: x[0] - p[0], upper=0, name="clearance"),
        ],
    )


@pytest.fixture
def solution(method):
    return dw.solve(bryson_denham(), method=method)


@pytest.fixture
def awkward():
    return dw.solve(bryson_denham(AWKWARD), method="multiple-shooting")


def assert_is_the_parabola(solution):
    assert solution.success and solution.status is dw.Status.SUCCESS
    assert solution.cost == pytest.approx(2, rel=1e-5)
    assert solution.state(TIMES) == pytest.approx(np.column_stack([TIMES - TIMES**2, 1 - 2 * TIMES]), abs=1e-4)
    assert solution.control(TIMES) == pytest.approx(np.full((37, 1), -2), abs=1e-2)
    assert [axes.get_ylabel() for axes in solution.plot().axes] == ["height", "speed", "thrust", "clearance"]


def test_shapes(solution):
    assert (solution.t.shape, solution.x.shape, solution.u.shape, solution.p.shape) == ((6,), (6, 2), (5, 1), (1,))
    assert (solution.state(0.5).shape, solution.control(0.5).shape, solution.state([]).shape) == ((2,), (1,), (0, 2))
    assert_is_the_parabola(solution)


@pytest.mark.parametrize("time", [-0.1, 1.1, np.nan, [0.5, 2]])
def test_a_time_outside_the_horizon_is_refused(solution, time):
    with pytest.raises(ValueError, match="within the horizon"):
        solution.state(time)


def test_a_discrete_state_is_held_between_steps():
    solution = dw.simulate(dw.Problem(lambda t, x, u, p: 2 * x, [1], intervals=3, discrete=True))
    assert solution.state([0, 0.9, 1, 2.5, 3]).ravel().tolist() == [1, 1, 2, 4, 8]


def test_a_solution_outlives_later_solves(method):
    solver = dw.Solver(bryson_denham(), method=method)
    first = solver.solve()
    solver.solve(x0=[0, 0.5])
    del solver
    assert_is_the_parabola(first)


def test_plain_pickle_carries_a_solution_of_lambdas(solution):
    assert_is_the_parabola(pickle.loads(pickle.dumps(solution)))


def test_the_plot_shows_bounds_and_limits(solution):
    *_, thrust, clearance = solution.plot().axes
    assert [line.get_ydata()[0] for line in thrust.lines[1:]] == [-3, 3]
    assert [line.get_ydata()[0] for line in clearance.lines[1:]] == [0]
    assert clearance.lines[0].get_ydata().max() == pytest.approx(-0.05, abs=1e-4)


def test_plotting_without_matplotlib_says_what_to_install(solution, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        solution.plot()


def test_names_stay_text(awkward, tmp_path):
    awkward.plot(tmp_path / "plot.png")  # Drawing fails on a label that is taken for mathematics.
    assert "<b>" not in awkward._repr_html_() and "&lt;b&gt;" in awkward._repr_html_()
    assert "\x1b" not in str(awkward)
    awkward.to_csv(tmp_path / "table.csv")
    header, *rows = csv.reader(io.StringIO((tmp_path / "table.csv").read_text()))
    assert header == ["t", "'=1+1", *AWKWARD[1:]]
    assert np.array_equal(np.array(rows, float)[:, :3], np.column_stack([awkward.t, awkward.x]))


def test_the_report_stays_short():
    report = str(dw.simulate(dw.Problem(lambda t, x, u, p: -x, np.ones(60), 1, parameters=np.ones(60))))
    assert len(report.splitlines()) < 35 and "49 more" in report and "0.36787" in report


def test_a_saved_solution_comes_back_exactly(solution, tmp_path):
    solution.save(tmp_path / "result")
    loaded = dw.load(tmp_path / "result")
    assert os.listdir(tmp_path) == ["result"]
    assert str(loaded) == str(solution)
    assert np.array_equal(loaded.state(TIMES), solution.state(TIMES))
    assert np.load(tmp_path / "result", allow_pickle=False)["version"] == 1


def test_a_file_of_the_first_version_still_serves(method):
    loaded = dw.load(FIRST_VERSION)
    assert_is_the_parabola(loaded)
    assert_is_the_parabola(dw.solve(bryson_denham().replace(intervals=8), method=method, guess=loaded))


def test_a_failed_save_leaves_the_old_file(solution, tmp_path, monkeypatch):
    def fill_the_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError("No space left on device")

    (tmp_path / "result.npz").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        solution.save(tmp_path / "result.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 2}, "newer format version 2"),
        ({"format": None}, "not a solution saved by dynowrap"),
        ({"knot_x": None}, "`knot_x` is missing"),
        ({"x": np.zeros((6, 3))}, "does not match"),
        ({"p": np.array([{}])}, "`p` has the type object"),
        ({"control_degree": [3]}, "degrees"),
        ({"t": np.arange(6.0)[::-1]}, "in order"),
        ({"status": 99}, "99"),
    ],
)
def test_a_changed_file_gets_a_clear_error(tmp_path, changes, words):
    with np.load(FIRST_VERSION) as arrays:
        np.savez(tmp_path / "bad.npz", **{k: v for k, v in {**arrays, **changes}.items() if v is not None})
    with pytest.raises(ValueError, match=f"bad.npz.*{words}"):
        dw.load(tmp_path / "bad.npz")


def test_damage_anywhere_is_an_error_or_harmless(tmp_path):
    whole, path, expected = FIRST_VERSION.read_bytes(), tmp_path / "bad.npz", pickle.dumps(dw.load(FIRST_VERSION))
    refused = 0
    for position in np.random.default_rng(0).integers(len(whole), size=100):
        for damaged in (whole[:position], whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :]):
            path.write_bytes(damaged)
            try:
                assert pickle.dumps(dw.load(path)) == expected
            except ValueError as error:
                refused += "bad.npz" in str(error)
    assert refused > 170


def test_a_header_that_claims_terabytes_allocates_nothing(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(FIRST_VERSION) as source, zipfile.ZipFile(tmp_path / "bad.npz", "w") as target:
        for name in source.namelist():
            target.writestr(name, header.getvalue() if name == "p.npy" else source.read(name))
    with pytest.raises(ValueError, match="`p` does not have the size"):
        dw.load(tmp_path / "bad.npz")
