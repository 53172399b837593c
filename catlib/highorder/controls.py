"""Minimisation over a continuous hedge: scan a row of the table, then polish.

The Hamiltonian is tabulated at some hedges. The best one locates the global minimum, and Newton's
method on the quartic through its five neighbours places it between them. No derivative of the model
is needed. A quartic across a step would undershoot, so the table has a separate *piece* between
each two breaks in the hedge, and the best of the pieces wins.
"""

import math
from functools import lru_cache

import numpy as np

from .._support.arrays import TINY, Array, expand
from ..model.breaks import HAIR
from ..model.survey import Survey

_OFFSETS = np.arange(-2, 3)
_TO_POWERS = np.linalg.inv(np.vander(_OFFSETS, increasing=True))
# From the quartic's coefficients to the last three of its slope and the last two of its curvature.
_TO_DERIVATIVES = np.array([2.0, 3, 4, 6, 12])[:, None] * np.eye(5)[[2, 3, 4, 3, 4]]
#: A piece counts as at least this wide, so that a narrow one gains entries from level to level too.
_LEAST_SPAN = 0.4


class Controls:
    """Hedges u = unit sinh(s), with s about ``step`` apart: dense where the loss changes fastest.

    With ``fixed``, there is only that hedge.
    """

    def __init__(self, survey: Survey, step: float, fixed: float | None = None) -> None:
        self._unit, self._step, self.fixed = _unit_of_hedge(survey), step, fixed
        self._bounds = (0.0, survey.model.u_max) if fixed is None else (fixed, fixed)
        breaks, hair = survey.u.all if fixed is None else np.empty(0), HAIR * survey.model.u_max
        lows = np.append(self._bounds[0], breaks + hair).clip(*self._bounds)
        highs = np.append(breaks - hair, self._bounds[1]).clip(*self._bounds)

        parts = []
        for low, high in np.arcsinh(np.column_stack([lows, highs]) / self._unit):
            span = max(high - low, _LEAST_SPAN) if high > low else 0.0
            parts.append(np.linspace(low, high, _OFFSETS.size + math.ceil(span / step)))
        self._places = np.concatenate(parts)
        self.count = self._places.size
        ends = np.cumsum([part.size for part in parts])
        #: The entries of each piece.
        self.pieces = [slice(end - part.size, end) for part, end in zip(parts, ends, strict=True)]
        # For each entry, the middle of the five nearest entries of its own piece.
        centres = [np.arange(p.start, p.stop).clip(p.start + 2, p.stop - 3) for p in self.pieces]
        self._centres = np.concatenate(centres)
        self.values = self.hedge(np.arange(self.count, dtype=float))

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
        least, position = self._polish(table, self.pieces[0], iterations)
        for piece in self.pieces[1:]:
            rival, place = self._polish(table, piece, iterations)
            least, position = np.minimum(least, rival), np.where(rival < least, place, position)
        return least, position

    def weights(self, position: Array) -> tuple[np.ndarray, Array]:
        """Flat indices into a table, and the weights that interpolate its rows at ``position``."""
        centre = self._centres[np.rint(position).astype(np.intp)]
        v = position - centre
        square = v * v
        powers = np.array([np.ones_like(v), v, square, square * v, square**2])
        return centre + _rows(centre.size, self.count), _TO_POWERS.T @ powers

    def interpolate(self, table: Array, position: Array) -> Array:
        """The rows of ``table``, which broadcasts, at their ``position``."""
        entries, weights = self.weights(position.ravel())
        columns = (entries % self.count).T.reshape(*position.shape, -1)
        rows = np.broadcast_to(table, (*position.shape, self.count))
        return (np.take_along_axis(rows, columns, -1) * weights.T.reshape(columns.shape)).sum(-1)

    def position(self, hedge: Array) -> Array:
        """The inverse of :meth:`hedge`. A hedge in the gap at a break goes to the nearer piece."""
        position = np.interp(np.arcsinh(hedge / self._unit), self._places, np.arange(self.count))
        in_gap = np.isin(position.astype(int) + 1, [piece.stop for piece in self.pieces])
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
        powers = _TO_POWERS @ table.take(centre + _rows(best.size, self.count))
        c0, c1, c2, c3, c4 = powers  # the quartic, in v: entries from the centre
        s2, s3, s4, b3, b4 = _TO_DERIVATIVES @ powers  # of its slope, and of its curvature
        v = (best - centre).astype(float)
        low, high = np.maximum(v - 1, -2), np.minimum(v + 1, 2)
        for _ in range(iterations):
            slope = c1 + v * (s2 + v * (s3 + v * s4))
            # Where the quartic is concave, a tiny curvature makes the step slide to a neighbour.
            curvature = np.maximum(s2 + v * (b3 + v * b4), 1e-200)
            v = np.minimum(np.maximum(v - slope / curvature, low), high)
        return c0 + v * (c1 + v * (c2 + v * (c3 + v * c4))), centre + v


def _unit_of_hedge(survey: Survey) -> float:
    """The hedge that divides the median loss by e, or ``u_max`` if none does."""
    equations, model = survey.equations, survey.model
    trial = model.u_max * np.append(0.0, np.geomspace(1e-6, 1, 121))
    losses = expand(equations.loss(model.theta, equations.jumps.cutoff(0, 0.5), trial), trial)
    fallen = losses < losses[0] / math.e
    return float(trial[fallen.argmax()]) if fallen.any() else model.u_max or 1.0


@lru_cache(maxsize=8)
def _rows(rows: int, count: int) -> np.ndarray:
    """Flat indices of the five entries around the start of each row of a table."""
    return count * np.arange(rows) + _OFFSETS[:, None]
