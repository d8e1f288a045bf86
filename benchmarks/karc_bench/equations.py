"""`tune(readable=True)` and pysindy's weak form on eight noisy polynomial systems. It needs the `bench` extra."""

import argparse
import itertools
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import sympy
from scipy.integrate import solve_ivp

from karc_bench.results import Record, Results, grouped, markdown_table, spread
from karc_bench.searches import tuned
from karc_lightning._extras import require

FRAMES, LEVELS, SECONDS = 2000, (0.01, 0.1), 30
# The rates, the first state, and the time between frames. The method was settled on the first four.
SYSTEMS: dict[str, tuple[str, list[float], float]] = {
    "Lorenz": ("10*(x1 - x0), x0*(28 - x2) - x1, x0*x1 - 8*x2/3", [-8, 7, 27], 0.01),
    "Rössler": ("-x1 - x2, x0 + 0.2*x1, 0.2 + x2*(x0 - 5.7)", [3, 5, 0], 0.05),
    "Van der Pol": ("x1, 2*(1 - x0**2)*x1 - x0", [0.1, 0], 0.03),
    "Lotka-Volterra": ("x0 - 0.5*x0*x1, 0.25*x0*x1 - 0.75*x1", [8, 1], 0.03),
    "Halvorsen": (", ".join(f"-1.4*x{i} - 4*x{(i + 1) % 3} - 4*x{(i + 2) % 3} - x{(i + 1) % 3}**2" for i in range(3)),
                  [-5, 0, 0], 0.02),
    "Brusselator": ("1 + x0**2*x1 - 4*x0, 3*x0 - x0**2*x1", [1, 1], 0.03),
    "Duffing": ("x1, x0 - 0.1*x1 - x0**3", [2, 0], 0.03),
    "Lorenz-96": (", ".join(f"(x{(i + 1) % 5} - x{(i - 2) % 5})*x{(i - 1) % 5} - x{i} + 8" for i in range(5)),
                  [1, 5, -2, 3, 0], 0.02),
}  # fmt: skip


def compared(found: list[sympy.Expr], true: list[sympy.Expr]) -> Record:
    """The norm of the coefficients' errors over that of the true ones, and whether the terms are the same."""
    mine, truth = ([sympy.expand(rate).as_coefficients_dict() for rate in rates] for rates in (found, true))
    pairs = np.array([(a[term], b[term]) for a, b in zip(mine, truth, strict=True) for term in {*a, *b}], float)
    error = np.linalg.norm(pairs[:, 0] - pairs[:, 1]) / np.linalg.norm(pairs[:, 1])
    return {"error": float(error), "exact": bool(((pairs[:, 0] != 0) == (pairs[:, 1] != 0)).all())}


def weak_form(data: np.ndarray, step: float, true: list[sympy.Expr], names: tuple[sympy.Symbol, ...]) -> Record:
    """The best of 750 settings, chosen by the true coefficients. The library has the true degree."""
    pysindy, results = require("pysindy", "bench"), []
    times, degree = step * np.arange(len(data)), max(sympy.total_degree(sympy.expand(rate)) for rate in true)
    for half_width in (6, 12, 25, 50, 100):
        np.random.seed(0)  # pysindy places its windows with the global generator.
        monomials = pysindy.PolynomialLibrary(int(degree))
        library = pysindy.WeakPDELibrary(monomials, spatiotemporal_grid=times, K=1000, H_xt=half_width * step)
        rows, rates = np.asarray(library.fit_transform(data)), np.asarray(library.convert_u_dot_integral(data))
        terms, tried = [sympy.prod(np.power(names, powers)) for powers in monomials.powers_], set()
        for threshold, alpha, scaled in itertools.product(np.geomspace(0.005, 5, 25), (0, 1e-3, 0.05), (False, True)):
            fit = pysindy.STLSQ(threshold=threshold, alpha=alpha, normalize_columns=scaled).fit(rows, rates)
            tried.add(tuple(map(tuple, fit.coef_)))
        results += [compared(list(np.array(one) @ terms), true) for one in tried]
    return min(results, key=lambda one: one["error"])


def measure(method: str, system: str, noise: float) -> Record:
    text, first, step = SYSTEMS[system]
    true, names, times = list(sympy.sympify(text)), sympy.symbols(f"x:{len(first)}"), step * np.arange(FRAMES)
    rate = sympy.lambdify([sympy.Symbol("t"), names], true)
    clean = solve_ivp(rate, times[[0, -1]], first, "DOP853", times, rtol=1e-11, atol=1e-11).y.T
    random = np.random.default_rng([list(SYSTEMS).index(system), round(100 * noise)])
    data = clean + noise * clean.std(0) * random.normal(size=clean.shape)
    if method == "pysindy":
        return weak_form(data, step, true, names)
    model, search = tuned(data, seconds=SECONDS, readable=True)
    facts = {"seconds": search["search_seconds"], "fits": model.attachments["readable"]["fits"]}
    return compared(list(model.equations(time_step=step).values()), true) | facts


def markdown(records: list[Record]) -> str:
    rows: dict[str, Record] = defaultdict(dict)
    for (noise, method), runs in sorted(grouped(records, "noise", "method").items()):
        column, errors = f"{method}, {noise:.0%} noise", [100 * run["error"] for run in runs]
        for run, error in zip(runs, errors, strict=True):
            rows[run["system"]][column] = f"{error:.3f}{'' if run['exact'] else ' †'}"
        rows["median [range]"][column] = f"{spread(errors, '.3f')}, {sum(run['exact'] for run in runs)} exact"
    return markdown_table([{"system": system} | row for system, row in rows.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of results; a rerun resumes from it")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    results = Results(args.folder)
    for method, system, noise in itertools.product(("KARC", "pysindy"), args.systems, LEVELS):
        labels = {"method": method, "system": system, "noise": noise}
        results.add(f"{method}_{system}_{noise}", labels, measure, method, system, noise)
    results.write("equations", markdown)
