"""Write vendor/published/originals.json from the original DVODE and SLSQP, which SciPy shipped compiled in 1.14.

    python -m venv /tmp/originals && /tmp/originals/bin/pip install "scipy==1.14.*"
    /tmp/originals/bin/python tools/record_originals.py

SciPy has no DDASSL, so its figures are read from the original's output for one of the tests' programs.
"""

import json
import runpy
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy
from scipy.integrate import _vode
from scipy.optimize import _slsqp

ROOT = Path(__file__).resolve().parents[1]
PROBLEMS = SimpleNamespace(**runpy.run_path(str(ROOT / "python/dynowrap/legacy/_examples/classic_problems.py")))
CITATION = (
    "Outputs of the original codes: DVODE by P. N. Brown, G. D. Byrne and A. C. Hindmarsh, and SLSQP by D. Kraft, both "
    f"as compiled in SciPy {scipy.__version__}; and DDASSL by L. R. Petzold. They stand under Published."
)
DDASSL_LABELS = {
    ("enzyme", "Y"): "enz_y0", ("enzyme", "YPRIME"): "enz_yp0", ("rod", "Y"): "rod_y0", ("tank", "Y"): "tank_y0",
}  # fmt: skip
SLSQP_STATE = [np.array(0.0) for _ in range(10)] + [np.array(0, np.intc) for _ in range(8)]  # Beyond Kraft's list.


def dvode(f, neq, y, t, tout, itol, rtol, atol, itask, istate, iopt, rwork, lrw, iwork, liw, jac, mf):
    """SciPy's wrapper works out NEQ, ITOL and the lengths, and always sets IOPT."""
    ml, mu = iwork[:2] if abs(mf) % 10 > 3 else (0, 0)

    def rates(t, y):
        f(neq, t, y, ydot := np.zeros(neq))
        return ydot

    def jacobian(t, y):
        jac(neq, t, y, ml, mu, pd := np.zeros((2 * ml + mu + 1 if abs(mf) % 10 > 3 else neq, neq)))
        return pd

    tolerances = np.atleast_1d(rtol), np.atleast_1d(atol)
    y, t, istate = _vode.dvode(rates, jacobian, y, t, tout, *tolerances, itask, istate, rwork, iwork, mf)
    return SimpleNamespace(y=y, t=t, istate=istate)


def slsqp(m, meq, la, n, x, xl, xu, f, c, g, a, acc, iterations, mode, w, l_w, jw, l_jw):
    acc, iterations, mode = np.array(acc), np.array(iterations, np.intc), np.array(mode, np.intc)
    roomy = np.pad(w, (0, 1000))  # With as many equalities as unknowns, the original writes past the stated length.
    _slsqp.slsqp(m, meq, x, xl, xu, f, c, g, a, acc, iterations, mode, roomy[:l_w], jw, *SLSQP_STATE)
    w[:] = roomy[:l_w]
    return SimpleNamespace(x=x, f=f, acc=float(acc), iter=int(iterations), mode=int(mode))


def ddassl_figures():
    lines = (ROOT / "tests/unit/legacy/classic/programs/ddassl.out").read_text().splitlines()
    for (example, quantity), label in DDASSL_LABELS.items():
        values = [float(line.split()[1]) for line in lines if line.startswith(label)]
        yield PROBLEMS.Figure(f"DDASSL, {example}", quantity, values, 1e-6)


def main():
    examples = defaultdict(list)
    for figures in (PROBLEMS.dvode_figures(dvode), ddassl_figures(), PROBLEMS.slsqp_figures(slsqp)):
        for example, quantity, values, tolerance in figures:
            entry = {"published": [float(f"{value:.10g}") for value in np.ravel(values)], "tolerance": tolerance}
            examples[example].append(f"      {json.dumps(quantity)}: {json.dumps(entry)}")
    blocks = [f"    {json.dumps(name)}: {{\n" + ",\n".join(lines) + "\n    }" for name, lines in examples.items()]
    text = f'{{\n  "citation": {json.dumps(CITATION)},\n  "examples": {{\n' + ",\n".join(blocks) + "\n  }\n}\n"
    (ROOT / "vendor/published/originals.json").write_text(text)


if __name__ == "__main__":
    main()
