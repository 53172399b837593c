"""Minimisation over a continuous hedge: scan a row of the table, then polish.

The Hamiltonian is tabulated at some hedges. The best one locates the global minimum, and Newton's
method on the quartic through its five neighbours places it between them. No derivative of the model
is needed. A quartic across a step would undershoot, so the table has a separate *piece* between
each two breaks in the hedge, and the best of the pieces wins.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyder

from .._support.arrays import TINY, Array
from ..model.breaks import HAIR
from ..model.survey import Survey

_OFFSETS = np.arange(-2, 3)
#: From five entries to the rising coefficients of their quartic, and of its derivatives.
_TO_POWERS = np.linalg.inv(np.vander(_OFFSETS, increasing=True))
_TO_SLOPE = polyder(_TO_POWERS)
_TO_CURVATURE = polyder(_TO_POWERS, 2)
#: A piece counts as at least this wide, so that a narrow one gains entries from level to level too.
_LEAST_SPAN = 0.4


class Controls:
    """Hedges u = unit sinh(s), with s about ``step`` apart: dense where the loss changes fastest.

    With ``fixed``, there is only that hedge.
    """

    def __init__(self, survey: Survey, step: float, fixed: float | None = None) -> None:
        self.fixed = fixed
        self._unit = survey.hedge_unit
        self._step = step
        u_max = survey.model.u_max
        self._bounds = (0.0, u_max) if fixed is None else (fixed, fixed)
        breaks = survey.u.all if fixed is None else np.empty(0)
        # A piece ends a hair short of a break, where the model has that side's value.
        sides = np.add.outer(breaks, [-HAIR * u_max, HAIR * u_max]).clip(*self._bounds)
        ends = np.hstack([self._bounds[0], *sides, self._bounds[1]])

        self._pieces = []
        places: list[float] = []
        centres: list[int] = []
        for low, high in np.arcsinh(ends / self._unit).reshape(-1, 2):
            span = max(high - low, _LEAST_SPAN) if high > low else 0.0
            size = _OFFSETS.size + math.ceil(span / step)
            start = len(places)
            self._pieces.append(slice(start, start + size))
            places.extend(np.linspace(low, high, size))
            centres.extend(start + np.arange(size).clip(2, size - 3))
        #: For each entry its s, and the middle of the five nearest entries of its own piece.
        self._places = np.array(places)
        self._centres = np.array(centres)
        self.count = len(places)
        positions = np.arange(self.count, dtype=float)
        self.values = self.hedge(positions)
        #: Each entry between its two neighbours, as counted from that middle.
        self._brackets = (positions - self._centres + [[-1], [0], [1]]).clip(-2, 2)

    def hedge(self, position: Array) -> Array:
        """The hedge at a position between 0 and ``count - 1``."""
        places = np.interp(position, np.arange(self.count), self._places)
        return np.clip(self._unit * np.sinh(places), *self._bounds)

    def best(self, table: Array) -> Array:
        """The hedge that minimises each row.

        It is 0 if it is within the quartic's own error of 0, or gains no more than rounding.
        """
        least, position = self.minimise(table, iterations=3)
        gains = table[:, 0] - least > 1e-11 * np.abs(table[:, 0]) + TINY
        return self.hedge(np.where(gains & (position > 10 * self._step**4), position, 0.0))

    def minimise(self, table: Array, iterations: int = 2) -> tuple[Array, Array]:
        """The minimum of each row of ``table``, and its position.

        The minimum's error is the square of the position's, so two iterations suffice for it.
        """
        least, position = self._polish(table, self._pieces[0], iterations)
        for piece in self._pieces[1:]:
            rival, place = self._polish(table, piece, iterations)
            position = np.where(rival < least, place, position)
            least = np.minimum(least, rival)
        return least, position

    def weights(self, position: Array) -> tuple[np.ndarray, Array]:
        """Flat indices into a table, and the weights that interpolate its rows at ``position``."""
        centre = self._centres[np.rint(position).astype(np.intp)]
        v = position - centre
        square = v * v
        powers = np.array([np.ones_like(v), v, square, square * v, square**2])
        return centre + _stencils(centre.size, self.count), _TO_POWERS.T @ powers

    def interpolate(self, table: Array, position: Array) -> Array:
        """The rows of ``table``, which broadcasts, at their ``position``."""
        entries, weights = self.weights(position.ravel())
        rows = np.broadcast_to(table, (*position.shape, self.count))
        return (weights * rows.flat[entries]).sum(axis=0).reshape(position.shape)

    def position(self, hedge: Array) -> Array:
        """The inverse of :meth:`hedge`. A hedge in the gap at a break goes to the nearer piece."""
        position = np.interp(np.arcsinh(hedge / self._unit), self._places, np.arange(self.count))
        in_gap = np.isin(position.astype(int) + 1, [piece.stop for piece in self._pieces])
        return np.where(in_gap, np.rint(position), position)

    def interpolation(self, hedges: Array) -> Array:
        """The matrix that takes a row of the table to its values at ``hedges``."""
        matrix = np.zeros((hedges.size, self.count))
        np.put(matrix, *self.weights(self.position(hedges)))
        return matrix

    def _polish(self, table: Array, piece: slice, iterations: int) -> tuple[Array, Array]:
        """Newton's method from the best entry of a piece, kept within one entry of it."""
        best = table[:, piece].argmin(axis=1) + piece.start
        centre = self._centres[best]
        entries = table.take(centre + _stencils(best.size, self.count))
        # The coefficients of the quartic, of its slope and of its curvature, in rising powers of v,
        # which counts entries from the centre.
        c0, c1, c2, c3, c4 = _TO_POWERS @ entries
        s0, s1, s2, s3 = _TO_SLOPE @ entries
        b0, b1, b2 = _TO_CURVATURE @ entries
        low, v, high = self._brackets.take(best, axis=1)
        for _ in range(iterations):
            slope = s0 + v * (s1 + v * (s2 + v * s3))
            # Where the quartic is concave, a tiny curvature makes the step slide to a neighbour.
            curvature = np.maximum(b0 + v * (b1 + v * b2), 1e-200)
            v = np.minimum(np.maximum(v - slope / curvature, low), high)
        return c0 + v * (c1 + v * (c2 + v * (c3 + v * c4))), centre + v


@lru_cache(maxsize=8)
def _stencils(rows: int, count: int) -> np.ndarray:
    """Flat indices of the five entries around the start of each row of a table."""
    return count * np.arange(rows) + _OFFSETS[:, None]
