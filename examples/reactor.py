"""Feed a stirred tank reactor for the most profit: section 5.5 of Fikar and Latifi, User's Guide for DYNO (2002)."""

import time

import dynowrap as dw


def reactor(t, x, u, p):
    """Seven concentrations linked by four reactions, and the profit so far."""
    flow = u[0] + u[1] + u[3]
    r1 = 17.6 * x[0] * x[1]
    r2 = 73 * x[1] * x[2]
    r3 = 51.3 * x[3] * x[4]
    r4 = 23 * x[0] * x[5] * u[2]
    sales = flow * (23 * x[3] + 11 * x[4] + 28 * x[5] + 35 * x[6])
    costs = 5.8 * (u[3] - flow * x[0]) + 3.7 * u[0] + 4.1 * u[1] + 5 * u[2] ** 2 + 0.099
    return [
        u[3] - flow * x[0] - r1 - r4,
        u[0] - flow * x[1] - r1 - 2 * r2,
        u[1] - flow * x[2] - r2,
        -flow * x[3] + 2 * r1 - r3,
        -flow * x[4] + 3 * r2 - r3,
        -flow * x[5] + 2 * r3 - r4,
        -flow * x[6] + 2 * r4,
        sales - costs,
    ]


problem = dw.Problem(
    dynamics=reactor,
    x0={"x1": 0.1883, "x2": 0.2507, "x3": 0.0467, "x4": 0.0899, "x5": 0.1804, "x6": 0.1394, "x7": 0.1046, "profit": 0},
    tf=0.2,
    intervals=11,
    controls={
        "u1": dw.Control(10, lower=0, upper=20),
        "u2": dw.Control(3, lower=0, upper=6),
        "u3": dw.Control(2, lower=0, upper=4),
        "u4": dw.Control(10, lower=0, upper=20),
    },
    final_cost=lambda t, x, u, p: x[7],
    maximize=True,
)

for method in ("dyno", "multiple-shooting"):
    solver = dw.Solver(problem, method=method)
    began = time.perf_counter()
    solution = solver.solve()
    milliseconds = 1e3 * (time.perf_counter() - began)
    if not solution.success:
        raise SystemExit(solution.message)
    print(f"{method:18} profit {solution.cost:.6f} in {solution.iterations} iterations, {milliseconds:.1f} ms")
print(f"{'published':18} profit 21.757\n")

print(solution)
solution.plot("reactor.png")
print("\nSaved the plot as reactor.png.")
