"""Table columns that set each number beside its numerical or sampling error.

Like a chapter, this module uses only what the library exports. It does so on first use, so that a
chapter which calls no solver loads none.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import catlib

#: The numbers, their format and their errors.
Column = tuple[Any, str, Any]


def solved_columns(
    cases: Any, form: str = ".4f", /, **statistics: Callable[..., Any]
) -> dict[str, Column]:
    """A column for each statistic of one solution or several, with its numerical error."""
    from catlib.experiments import numerical_error

    cases = [cases] if hasattr(cases, "hedge") else cases
    columns = {}
    for name, statistic in statistics.items():
        values = [statistic(case) for case in cases]
        errors = [numerical_error(statistic, case) for case in cases]
        columns[name] = np.ravel(values), form, np.ravel(errors)
    return columns


def sweep_columns(sweep: Any, *names: str) -> dict[str, Column]:
    """These columns of a sweep's table, with their absolute errors."""
    errors = sweep.assign(value_error=sweep.error * sweep.value)
    return {name: (sweep[name], ".4f", errors[f"{name}_error"]) for name in names}


def weak_column(cases: Sequence[Any]) -> Column:
    """P_weak under each case's own hedge, from 100,000 paths of 125 steps, with 95% intervals."""
    chances = [catlib.simulate(case.model, case, steps=125).weak for case in cases]
    return [c.mean for c in chances], ".5f", [1.96 * c.se for c in chances]
