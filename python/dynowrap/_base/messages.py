"""The cause of each ending but success, and a remedy."""

from dynowrap._base.status import Status

ENDINGS = {
    Status.MAX_ITERATIONS: (
        "The limit on iterations was reached",
        "Raise `max_iterations`, or continue from this point by passing it as `guess`.",
    ),
    Status.TIME_LIMIT: (
        "The time limit was reached",
        "Raise `time_limit`, or continue from this point by passing it as `guess`.",
    ),
    Status.STOPPED: ("The callback stopped the solve", "To continue from this point, pass it as `guess`."),
    Status.INFEASIBLE: (
        "The problem appears infeasible: no nearby point meets the constraints",
        "Relax the constraints, widen the bounds or lengthen the horizon, or else try another guess.",
    ),
    Status.UNBOUNDED: (
        "The problem appears unbounded: the cost improves without limit",
        "Bound the controls, parameters and final time, and check the sign of the cost and `maximize`.",
    ),
    Status.NOT_FINITE: (
        "A function gave NaN or infinity, and no shorter step avoided it",
        "Keep the model within its domain with bounds or a Path constraint, or start from another guess.",
    ),
    Status.STALLED: (
        "The search stalled before it could confirm a solution",
        "Try a better guess or a looser `tol`, and check that the functions are smooth near this point.",
    ),
    Status.INTEGRATION_FAILED: (
        "The integration failed",
        "Look for a pole, a very fast motion or a chattering switch in the model, try another guess, or loosen `rtol`.",
    ),
    Status.HIGH_INDEX: (
        "The DAE has an index higher than 1: its algebraic equations do not determine the algebraic states",
        "Differentiate those equations until the algebraic states appear in them.",
    ),
    Status.INCONSISTENT: (
        "No consistent values of the algebraic states were found",
        "Give better guesses for them in `x0`, and check that the algebraic equations have a solution.",
    ),
    Status.CHATTERING: (
        "Events are chattering: they follow each other ever faster",
        "End the horizon before that time, or give the model a resting state or some hysteresis.",
    ),
    Status.SINGULAR: (
        "A linear system of the method was singular",
        "Check that every unknown affects the cost or a constraint, or start from another guess.",
    ),
    Status.TOO_LARGE: (
        "The problem is too large for this method or for the memory at hand",
        "Use fewer intervals or states, or looser tolerances.",
    ),
    Status.BAD_ARGUMENT: ("The method rejected its input", "Try another `method`."),
    Status.ABORTED: ("The solve was aborted", "Solve again."),
}
