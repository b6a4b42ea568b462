from functools import partial

import pytest
from scipy.optimize import minimize

import dynowrap as dw


@pytest.fixture(params=["kraft", "schittkowski"])
def variant(request):
    return request.param


@pytest.fixture
def solve(variant):
    """`minimize` with each of the two methods."""
    return partial(minimize, method=partial(dw.slsqp, variant=variant))
