"""Five rate constants of the isomerisation of alpha-pinene, from the measurements of Fuguitt and Hawkins (1947)."""

from pathlib import Path

import dynowrap as dw


def rates(t, x, u, p):
    return [
        -(p[0] + p[1]) * x[0],
        p[0] * x[0],
        p[1] * x[0] - (p[2] + p[3]) * x[2] + p[4] * x[4],
        p[2] * x[2],
        p[3] * x[2] - p[4] * x[4],
    ]


problem = dw.Problem(
    rates,
    x0={"x1": 100, "x2": 0, "x3": 0, "x4": 0, "x5": 0},
    tf=36420,
    parameters={f"p{i}": dw.Free(0, lower=0) for i in range(1, 6)},
)
data = dw.Experiment.from_csv(Path(__file__).resolve().parents[1] / "vendor" / "data" / "alpha_pinene.csv")
result = dw.fit(problem, data)
print(result.summary())
print("Profile-likelihood interval of p5: {:.3g} to {:.3g}".format(*result.profile("p5")))
result.plot("alpha_pinene.png")
