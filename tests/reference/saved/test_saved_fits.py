"""The fits that version 0.1.0 pickled still open whole. Each file holds a result, then what it showed at the time."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from saved_fits import FITS, PROFILED, curves, figures

import dynowrap as dw


@pytest.fixture(params=["as saved", "saved again"])
def opened(request):
    def load(name):
        with open(Path(__file__).with_name("fits") / f"{name}.pickle", "rb") as stream:
            result, seen = pickle.load(stream), pickle.load(stream)
        return result if request.param == "as saved" else pickle.loads(pickle.dumps(result)), seen

    return load


@pytest.mark.parametrize("name", FITS)
def test_it_has_the_same_figures_and_plot(opened, name):
    result, (then, (title, lines), _) = opened(name)
    assert type(result) is dw.FitResult and type(result.status) is dw.Status
    assert_equal(figures(result), then)
    assert ("segments" in result.message) == (name == "segments")
    title_now, lines_now = curves(result)
    assert title_now == title and len(lines) == len(result.experiments)
    assert_allclose(lines_now, lines, atol=1e-6)


@pytest.mark.parametrize("name", PROFILED)
def test_it_has_the_same_profile(opened, name):
    result, (*_, ends) = opened(name)
    assert_allclose(np.subtract(result.profile(0), result.values[0]), np.subtract(ends, result.values[0]), rtol=1e-3)


def test_a_lambda_was_left_behind(opened):
    with pytest.raises(ValueError, match="pickled without"):
        opened("lambda")[0].profile(0)
