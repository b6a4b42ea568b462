"""Shared by the tests of tracing."""

import numpy as np

from dynowrap._trace.function import Function

EXAMPLE = (0.25, np.array([0.5, 0.7, -0.4]), np.array([0.3]), np.empty(0))


def wrapped(function, **options):
    return Function(function, name="dynamics", arguments=EXAMPLE, **options)


def traced(function):
    result = wrapped(function)
    assert result.record is not None, result.obstacle
    return result


def assert_same_everywhere(function):
    """The tape against the plain function, at points that take other branches than the example."""
    model, callback = function.model(), function.callback()
    for point in np.random.default_rng(0).uniform(-3, 3, (60, function.n_in)):
        np.testing.assert_allclose(model.evaluate(point), callback(0, point.copy()), rtol=1e-9, atol=1e-12)
