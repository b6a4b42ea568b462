import pytest
from hock_schittkowski import EXAMPLES
from optimiser_cases import METHODS, evaluation_ratios, run_examples
from scipy.optimize import minimize

pytestmark = pytest.mark.parametrize("variant", ["kraft", "schittkowski"])


@pytest.mark.parametrize("gradients", [True, False])
@pytest.mark.parametrize("tol", [None, 1e-9])
def test_all_are_solved_with_about_as_few_evaluations_as_scipy_takes(variant, gradients, tol):
    ours = run_examples(METHODS[variant], gradients=gradients, tol=tol)
    theirs = run_examples("SLSQP", gradients=gradients, tol=tol)
    assert [number for number, (solved, *_) in ours.items() if not solved] == []
    assert sum(solved for solved, *_ in theirs.values()) >= 50
    assert evaluation_ratios(ours, theirs).max() <= 1.3


@pytest.mark.parametrize("factor", [1e-8, 1e6])
def test_the_units_of_the_cost_do_not_matter(variant, factor):
    missed = []
    for number, example in EXAMPLES.items():
        arguments = example.arguments(gradients=True)
        fun, jac = arguments.pop("fun"), arguments.pop("jac")
        result = minimize(
            lambda x, fun=fun: factor * fun(x),
            jac=lambda x, jac=jac: factor * jac(x),
            **arguments,
            method=METHODS[variant],
            tol=1e-8,
            options={"maxiter": 300},
        )
        if not example.solved_by(result):
            missed.append(number)
    assert missed == []
