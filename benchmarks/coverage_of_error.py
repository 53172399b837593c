"""Measure how far the default solver's answers and its errors can be trusted, on random models.

    python benchmarks/coverage_of_error.py [--models 300] [--study exact|levels]

``exact`` judges the value at the start against exact answers, on the models of ``tests/drawn.py``
with their random steps, bands and scales.

``levels`` takes neighbours of the benchmark, which have no exact answer. The truth is the same
solver two levels finer in every direction (one, where two would be too slow), and at level 3 at
least. It is compared at 200 random states of the solved range, not at the solver's own probes, and
by the definition of ``Solution.error``. The value at the start is judged against ``start_error``.
"""

import argparse
import csv
import sys
import warnings
from collections.abc import Callable
from dataclasses import astuple
from pathlib import Path

import numpy as np
from loky import get_reusable_executor
from scipy import stats

import catlib
from catlib import ConvergenceError, Model
from catlib._support.progress import hidden, progress
from catlib._support.threads import cores, serial_blas
from catlib.highorder.approximation import Approximation
from catlib.highorder.layout import Levels, make_layout, operations
from catlib.highorder.scheme import Scheme, Unstable

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import drawn  # noqa: E402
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
_MOST_WORK = 4e10  # by `operations`, for the finer solve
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


def finer(level: Approximation) -> Approximation:
    """The same problem, one or two levels finer."""
    survey = level.survey
    layout = level.scheme.layout
    *directions, halvings = astuple(layout.levels)
    matrices = 2 * len(level.scheme.hamiltonian.jumps.matrices)
    for more in 2, 1:
        levels = Levels(*(max(own + more, 3) for own in directions), halvings)
        refined = make_layout(survey, layout.calendar, levels, layout.hints)
        if operations(survey, refined, matrices) < _MOST_WORK:
            break
    scheme = Scheme(survey, refined)
    return Approximation(scheme, scheme.backward())


def against_levels(seed: int) -> list:
    """One row: the estimated and the true errors of one solve."""
    (kind, model), tol = draw(seed), [1e-2, 1e-3, 1e-4][seed // len(KINDS) % 3]
    with hidden(), serial_blas(), warnings.catch_warnings(action="ignore"):
        try:
            solved = catlib.solve(model, tol=tol)
            ours = solved.pair.fine
            truth = finer(ours)
        except (ConvergenceError, Unstable):
            return [seed, kind, tol, *[""] * 6]

    rng, length = np.random.default_rng(seed), ours.survey.scales.length
    low, high = np.arcsinh((np.array(solved.x_range) - model.x_crit) / length)
    x = model.x_crit + length * np.sinh(rng.uniform(low, high, 200))
    y, t = rng.uniform(*solved.y_range, 200), rng.uniform(0, 0.9 * model.horizon, 10).repeat(20)
    values, start = truth.value(x, y, t), np.array([[model.x0], [0.0], [0.0]])
    errors = (
        solved.error,
        (abs(ours.value(x, y, t) - values) / np.maximum(values, solved.pair.floor)).max(),
        solved.start_error,
        abs(ours.value(*start) / truth.value(*start) - 1).item(),
        solved.hedge_error,
        abs(ours.hedge(x, y, t) - truth.hedge(x, y, t)).max(),
    )
    return [seed, kind, tol, *(f"{error:.2e}" for error in errors)]


def against_exact(seed: int) -> list:
    """One row: whether the solver warned or refused, its ``start_error``, and the truth."""
    kind, model, exact = drawn.draw(seed)
    with hidden(), warnings.catch_warnings(record=True, action="always") as caught:
        try:
            solved = catlib.solve(model)
        except (ConvergenceError, ValueError):
            return [seed, kind, "refused", "", ""]
        miss = abs(solved.value(model.x0, model.y0) / exact - 1)
    outcome = "warned" if caught else "quiet"
    return [seed, kind, outcome, f"{solved.start_error:.2e}", f"{miss:.2e}"]


#: For each study its function, its file, and the columns after the seed and the kind.
STUDIES: dict[str, tuple[Callable[[int], list], str, list[str]]] = {
    "exact": (against_exact, "exact.csv", ["outcome", "start_error", "true"]),
    "levels": (
        against_levels,
        "coverage.csv",
        ["tol", "error", "true", "start_error", "at_start", "hedge_error", "hedge_true"],
    ),
}


def main() -> None:
    """Run every model, and write the tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--study", choices=STUDIES, help="by default, both")
    parser.add_argument("--output", type=Path, help="the file, for one study")
    options = parser.parse_args()
    pool = get_reusable_executor(cores())
    # With --output alone, the study is the one that this flag has always meant.
    for name in [options.study or "levels"] if options.study or options.output else STUDIES:
        measure, file_name, columns = STUDIES[name]
        rows = [["seed", "kind", *columns]]
        with progress(name, options.models, "model") as bar:
            for row in pool.map(measure, range(options.models)):
                rows.append(row)
                bar.update()
        path = options.output or ROOT / "chapters" / "results" / file_name
        with path.open("w", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    main()
