"""The tables printed in the source paper, beside what its scheme and its model give.

P. Pramanik and M. Bowdin, *Dynamic Physical Hedging amid Jump Losses, Reconstruction-Price
Uncertainty, Population Interactions*. The printed figures are for comparison and enter no solver.
"""

import warnings

import numpy as np

from ._support.errors import AccuracyWarning
from .api import solve
from .model import Model
from .monotone.grid import Grid
from .monotone.solution import GridSolution

#: The states of the tables at t = 0: a row for each surplus, a column for each log cost.
X = np.array([0.4, 1.0, 1.6])
Y = np.array([-0.2, 0.0, 0.2, 0.4])
PUBLISHED_HEDGE = np.array([[0.3, 0.3, 0.4, 0.5], [0.0, 0.1, 0.1, 0.2], [0.0, 0.0, 0.0, 0.0]])
#: The value at x = 1, without and with the mean field coupling.
PUBLISHED_VALUE = np.array([0.00685, 0.00716, 0.01006, 0.01979])
PUBLISHED_MEAN_FIELD_VALUE = np.array([0.01106, 0.01163, 0.01579, 0.02712])


def solve_on(grid: Grid) -> GridSolution:
    """The benchmark on a grid that is known to truncate it, without the warning that says so."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* of the jump variance", AccuracyWarning)
        return solve(Model(), grid)


def comparison() -> str:
    """The published value and hedge, the appendix scheme's and the model's, as a table."""
    grid = Grid.paper()
    scheme = solve_on(grid)
    converged = solve(Model())

    def row(name: str, value: float, hedge: float) -> str:
        return f"{name:<30}{value:9.5f}{hedge:8.3f}"

    lines = [
        "Benchmark at x = 1, y = 0         value   hedge",
        row("Published", PUBLISHED_VALUE[1], PUBLISHED_HEDGE[1, 1]),
        row("Appendix scheme, paper's grid", scheme.value(1, 0), scheme.hedge(1, 0)),
        row("Converged model", converged.value(1, 0), converged.hedge(1, 0)),
        "",
        f"The converged value has an estimated relative error of {converged.error:.0e}.",
        f"The paper's grid truncates {grid.lost_variance(Model()):.0%} of the jump variance.",
    ]
    return "\n".join(lines)
