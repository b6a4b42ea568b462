"""A ControlCase as a dynowrap user would write it."""
import dynowrap as dw


def problem(case):
    constraints = []
    if case.final_zero:
        constraints.append(dw.Final(case.final_zero, equals=0))
    if case.final_nonpositive:
        constraints.append(dw.Final(case.final_nonpositive, upper=0))
    if case.path_nonpositive:
        constraints.append(dw.Path(case.path_nonpositive, upper=0))
    return dw.Problem(
        dynamics=case.dynamics,
        x0=case.x0,
        tf=dw.Free(*case.tf) if isinstance(case.tf, tuple) else case.tf,
        intervals=case.intervals,
        controls=[dw.Control(*r) for r in case.controls],
        parameters=[dw.Free(*r) for r in case.parameters],
        running_cost=case.running_cost,
        final_cost=case.final_cost,
        constraints=constraints,
    )


def build(case, **options):
    """Like a peer: returns solve(), which starts from the case's own guess every time."""
    solver = dw.Solver(problem(case), **options)

    def solve():
        solution = solver.solve()
        if not solution.success:
            raise RuntimeError(solution.message)
        return solution.u, solution.p, solution.tf

    return solve
