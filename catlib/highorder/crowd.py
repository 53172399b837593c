"""Population means as smooth functions of time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from .._support.arrays import Array
from ..model import Means, Model


class Crowd:
    """The ``means`` of some aggregates, given at rising ``dates`` from 0 on.

    A law that starts at one point spreads like the square root of time, and the mean of anything
    with a kink there does too. So the spline is in that root.
    """

    def __init__(self, dates: Array, means: Mapping[str, Array]) -> None:
        self._names, table = list(means), np.reshape(list(means.values()), (len(means), dates.size))
        self._spline = make_interp_spline(np.sqrt(dates), table.T, k=5, check_finite=False)
        self._least = np.where(table.min(axis=1) >= 0, 0.0, -np.inf)

    def __call__(self, dates: Array) -> list[Means]:
        """All means at each of ``dates``."""
        return [dict(zip(self._names, row, strict=True)) for row in self._table(dates).tolist()]

    def mean(self, name: str, t: ArrayLike) -> Any:
        """One mean at the times t."""
        return self._table(t)[..., self._names.index(name)]

    def _table(self, t: ArrayLike) -> Array:
        return np.maximum(self._spline(np.sqrt(t)), self._least)


def exchange_dates(model: Model) -> Array:
    """The dates at which the solvers of all types and levels hand their means to each other."""
    return model.horizon * (1 - np.cos(np.linspace(0.0, np.pi, 161))) / 2
