"""Measure how often the default solver's ``error`` covers its true error, on random models.

    python benchmarks/coverage_of_error.py [--models 300]

The truth is the same solver two levels finer in every direction (one, where two would take over
about ten seconds), and at level 3 at least. It is compared at 200 random states of the solved
range, not at the solver's own probes, and by the definition of ``Solution.error``.
"""

import argparse
import csv
import sys
import warnings
from pathlib import Path

import numpy as np
from catlib.highorder.window import window
from loky import get_reusable_executor
from scipy import stats

from catlib import ConvergenceError, Model
from catlib._support.progress import hidden, progress
from catlib._support.threads import cores, serial_blas
from catlib.highorder.layout import Levels, effort
from catlib.highorder.refinement import refine
from catlib.highorder.scheme import Scheme, Unstable
from catlib.highorder.solution import Solution
from catlib.model.equations import Equations

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import general  # noqa: E402

#: Ranges of the fields that every model draws, uniformly in their logarithm.
RANGES = {
    "horizon": (1, 8), "kappa": (0.5, 15), "sigma_i": (0.1, 0.3), "sigma_x": (0.06, 0.3),
    "premium": (0.02, 0.15), "chi": (0.02, 1), "omega": (1, 20), "gamma": (0.5, 2), "x0": (0.3, 2),
}  # fmt: skip
MARKS = {"alpha": (1.4, 2.5), "lambda_j": (0.05, 1), "z_min": (0.02, 0.1), "tau_j": (0.05, 1)}
#: For each subclass, the ranges of its own fields.
SUBCLASSES = {
    general.BalanceSheet: {"indexation": (0.01, 0.1), "swing": (0.1, 0.5)},
    general.OwnCosts: {"quartic": (0.003, 0.1), "cross": (0.5, 5)},
    general.Reinsured: {"attachment": (0.2, 1), "cover": (1, 8)},
    general.Overwhelmed: {"size": (1, 20)},
    general.DemandSurge: {"most": (0.05, 0.3), "half": (0.3, 3)},
}
_MOST_EFFORT = 10.0
KINDS = ["benchmark"] * 4 + ["other law", "density", "event table", *SUBCLASSES]


def draw(seed: int) -> tuple[str, Model]:
    """The kind of model that belongs to this seed, and a random one of that kind."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def fields(ranges: dict[str, tuple[float, float]]) -> dict[str, float]:
        return {name: float(np.exp(rng.uniform(*np.log(ends)))) for name, ends in ranges.items()}

    common, index = fields(RANGES), rng.uniform(0.3, 1.7)
    if not isinstance(kind, str):
        return "subclass", kind(**common, **fields(MARKS | SUBCLASSES[kind]))
    if kind == "density":
        return kind, Model(**common, family=lambda z: 0.004 * z ** (-1 - index) * np.exp(-z / 3))
    if kind == "event table":
        count = int(10 ** rng.uniform(1, 4))
        table = rng.lognormal(-2.5, index, count), rng.exponential(0.5 / count, count)
        return kind, Model(**common, family=table)
    laws = ["lognormal", "weibull", stats.gamma(index, scale=0.4), stats.lomax(2.5 + index, 0, 0.4)]
    family = "pareto" if kind == "benchmark" else laws[rng.integers(4)]
    pricing = str(rng.choice(["compensated", "fixed"]))
    return kind, Model(**common, **fields(MARKS), family=family, pricing=pricing)


def measure(seed: int) -> list:
    """One row: the estimated and the true errors of one solve."""
    (kind, model), tol = draw(seed), [1e-2, 1e-3, 1e-4][seed // len(KINDS) % 3]
    equations, used = Equations(model).check(), {}
    view = window(equations)

    def solve_at(levels: Levels) -> list[Solution]:
        scheme = Scheme(equations, view, levels)
        used[solution := Solution(scheme, scheme.backward())] = levels
        return [solution]

    with hidden(), serial_blas(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            (solved,) = refine([(equations, view)], tol, solve_at)
            one, two = (Levels(*(max(level + n, 3) for level in used[solved])) for n in (1, 2))
            (truth,) = solve_at(two if effort(equations, view, two) < _MOST_EFFORT else one)
        except (ConvergenceError, Unstable):
            return [seed, kind, tol, "", "", "", "", ""]

    rng = np.random.default_rng(seed)
    low, high = np.arcsinh((np.array(view.x) - model.x_crit) / view.length)
    x = model.x_crit + view.length * np.sinh(rng.uniform(low, high, 200))
    states = x, rng.uniform(*view.y, 200), rng.uniform(0, 0.9 * model.horizon, 10).repeat(20)
    values, floor = truth.value(*states), 1e-3 * truth.value(model.x_crit - view.length / 10, 0)
    errors = (
        solved.error,
        (abs(solved.value(*states) - values) / np.maximum(values, floor)).max(),
        abs(solved.value(model.x0, 0) / truth.value(model.x0, 0) - 1),
        solved.hedge_error,
        abs(solved.hedge(*states) - truth.hedge(*states)).max(),
    )
    return [seed, kind, tol, *(f"{error:.2e}" for error in errors)]


def main() -> None:
    """Run every model, and write the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--output", type=Path, default=ROOT / "chapters/results/coverage.csv")
    options = parser.parse_args()
    pool = get_reusable_executor(cores())
    rows = [["seed", "kind", "tol", "error", "true", "at_start", "hedge_error", "hedge_true"]]
    with progress("models", options.models, "model") as bar:
        for row in pool.map(measure, range(options.models)):
            rows.append(row)
            bar.update()
    with options.output.open("w", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    main()
