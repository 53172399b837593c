"""Population means as functions of time, which are smooth within each stretch."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from .._support.arrays import Array
from ..model import Means
from ..model.calendar import Calendar
from .elements import chebyshev_points

_DEGREE = 5
#: Dates at which means are exchanged, over the horizon and at least in any stretch. They are far
#: more than a level has steps, so that the exchange adds no error of its own.
_DATES = 161
_FEWEST_DATES = 13


class Curves:
    """The ``means`` of some quantities, given at ``dates`` that include both ends of each stretch.

    A law that starts at one point spreads like the square root of time, and the mean of anything
    with a kink there does too. So the splines are in that root.
    """

    def __init__(self, calendar: Calendar, dates: Array, means: Mapping[str, Array]) -> None:
        self._calendar = calendar
        self._names = list(means)
        table = np.reshape(list(means.values()), (len(means), dates.size)).T
        self._least = np.where(table.min(axis=0) >= 0, 0.0, -np.inf)  # a ripple keeps the sign
        self._splines = []
        stretches = calendar.stretch(dates)
        for stretch in np.unique(stretches):
            own = stretches == stretch
            roots = np.sqrt(dates[own])
            degree = min(_DEGREE, roots.size - 1)
            self._splines.append(make_interp_spline(roots, table[own], degree, check_finite=False))

    def at(self, dates: Array) -> list[Means]:
        """All means at each of ``dates``."""
        return [dict(zip(self._names, row, strict=True)) for row in self._table(dates).tolist()]

    def mean(self, name: str, t: ArrayLike) -> Array:
        """One mean at the times t."""
        return self._table(np.asarray(t))[..., self._names.index(name)]

    def _table(self, t: Array) -> Array:
        table = np.empty((*t.shape, len(self._names)))
        stretches = self._calendar.stretch(t)
        for stretch in np.unique(stretches):
            own = stretches == stretch
            table[own] = self._splines[stretch](np.sqrt(t[own]))
        return np.maximum(table, self._least)


def with_both_sides(calendar: Calendar, parts: list[Array]) -> Array:
    """The dates of each stretch in one array, where a break comes twice, a hair to either side."""
    dates = np.concatenate([calendar.inside(part, n) for n, part in enumerate(parts)])
    dates[[0, -1]] = 0.0, calendar.horizon
    return dates


def exchange_dates(calendar: Calendar) -> Array:
    """The dates at which all types and levels hand over their means: Chebyshev's, by stretch."""
    parts = []
    for start, end in pairwise(calendar.edges):
        count = max(round(_DATES * (end - start) / calendar.horizon), _FEWEST_DATES)
        parts.append(chebyshev_points(start, end, count))
    return with_both_sides(calendar, parts)
