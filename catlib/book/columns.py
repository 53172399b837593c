"""Table columns that set each number beside its numerical or sampling error."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..highorder.solution import Solution, numerical_error

Column = tuple[Any, str, Any]


def solved_columns(
    cases: Solution | Sequence[Solution], form: str = ".4f", /, **statistics: Callable[..., Any]
) -> dict[str, Column]:
    """A column for each statistic of the cases, with its change from the coarser level."""
    cases = [cases] if isinstance(cases, Solution) else cases
    return {
        name: (
            np.ravel([statistic(case) for case in cases]),
            form,
            np.ravel([numerical_error(statistic, case) for case in cases]),
        )
        for name, statistic in statistics.items()
    }


def sweep_columns(sweep: Any, *names: str) -> dict[str, Column]:
    """These columns of a sweep's table, with their absolute errors."""
    errors = sweep.assign(value_error=sweep.error * sweep.value)
    return {name: (sweep[name], ".4f", errors[f"{name}_error"]) for name in names}


def weak_column(cases: Sequence[Solution]) -> Column:
    """P_weak under each case's own hedge, from 100,000 paths of 125 steps, with 95% intervals."""
    from ..montecarlo.simulation import simulate

    chances = [simulate(case.model, case, steps=125).weak for case in cases]
    return [c.mean for c in chances], ".5f", [1.96 * c.se for c in chances]
