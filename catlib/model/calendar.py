"""The horizon, cut into stretches within which a model is smooth in time."""

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array
from .._support.quadrature import Rule, gauss
from .breaks import HAIR


class Calendar:
    """The stretches between ``breaks``. Their ``edges`` run from 0 to the horizon."""

    def __init__(self, horizon: float, breaks: ArrayLike = ()) -> None:
        self.horizon = horizon
        self.hair = HAIR * horizon
        room = 10 * self.hair  # a stretch must hold a date a hair inside each of its ends
        inner = np.sort(breaks)
        kept = (np.diff(inner, prepend=0.0) > room) & (inner < horizon - room)
        self.breaks = inner[kept]
        self.edges = np.concatenate([[0.0], self.breaks, [horizon]])

    def joined(self, *others: "Calendar") -> "Calendar":
        """This calendar, with the breaks of the ``others`` too."""
        return Calendar(self.horizon, np.concatenate([c.breaks for c in (self, *others)]))

    def stretch(self, t: ArrayLike) -> np.ndarray:
        """The index of the stretch of each date. A break belongs to the one that it begins."""
        return np.searchsorted(self.breaks, np.add(t, self.hair / 2))

    def inside(self, t: ArrayLike, stretch: ArrayLike | None = None) -> Array:
        """The dates t, a hair inside their ``stretch``, where a method has that side's value."""
        index = self.stretch(t) if stretch is None else np.asarray(stretch)
        return np.clip(t, self.edges[index] + self.hair, self.edges[index + 1] - self.hair)

    def rule(self, edges: Array) -> Rule:
        """A six-point Gauss rule on the panels between ``edges``, cut at the breaks too."""
        return gauss(self.with_breaks(edges), 6)

    def graded_rule(self) -> Rule:
        """A rule on the horizon whose panels halve towards both ends, where means change fast."""
        near = 0.5 ** np.arange(10, 3, -1)
        shares = np.concatenate([[0], near, np.arange(1, 8) / 8, 1 - near[::-1], [1]])
        return self.rule(self.horizon * shares)

    def with_breaks(self, dates: Array) -> Array:
        """The rising ``dates``, and each break that is not already among them."""
        new = np.abs(self.breaks[:, None] - dates).min(axis=1) > self.hair / 2
        return np.union1d(dates, self.breaks[new])
