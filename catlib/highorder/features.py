"""The few linear functions of W from which the whole table is made.

Feature k of W is ``operators[k] @ W + offsets[k]`` along x. The first four are the constant 1, W'',
W' and the leak through an open barrier, and the jump matrices follow. If prices jump, all are also
read at each shifted price, and the copies are stacked along k.
"""

import numpy as np

from .._support.arrays import Array

ONE, CURVATURE, SLOPE, LEAK, FIRST_JUMP = range(5)
#: A loss moves surplus to the left only, so the matrices are nearly triangular. Cut into so many
#: strips of rows, each as wide as its entries reach, they take 60% of the work.
_STRIPS = 4


class Features:
    """The ``operators`` [k, x, x] whose indices are ``used``; the other features are left at 0.

    ``offsets`` [y, k, x] is what ruin adds, and ``shifts`` [eta, y, y] reads at y + eta. Either may
    be None.
    """

    def __init__(
        self, operators: Array, used: np.ndarray, offsets: Array | None, shifts: Array | None
    ) -> None:
        self._count, self._offsets = len(operators), offsets
        self._shifts = None if shifts is None else np.concatenate(shifts.transpose(1, 0, 2))
        self._used, self._strips = used, []
        for rows in np.array_split(np.arange(operators.shape[1]), _STRIPS):
            strip = operators[used, rows[0] : rows[-1] + 1]
            width = np.flatnonzero(strip.any(axis=(0, 1))).max(initial=0) + 1
            columns = np.ascontiguousarray(strip[..., :width].reshape(-1, width).T)
            self._strips.append((slice(rows[0], rows[-1] + 1), width, columns))

    def of(self, w: Array) -> Array:
        """The features of W, indexed [y, k, x]."""
        ny, nx = w.shape
        features = np.zeros((ny, self._count, nx))
        for rows, width, columns in self._strips:
            features[:, self._used, rows] = (w[:, :width] @ columns).reshape(
                ny, self._used.size, -1
            )
        if self._offsets is not None:
            features += self._offsets
        if self._shifts is not None:
            features = (self._shifts @ features.reshape(ny, -1)).reshape(ny, -1, nx)
        features[:, ONE] = 1.0
        return features

    def transposed(self, weights: Array) -> Array:
        """The weights on W, given those on its features: the transpose of :meth:`of`."""
        ny, _, nx = weights.shape
        if self._shifts is not None:
            weights = self._shifts.T @ weights.reshape(len(self._shifts), -1)
        weights, on_w = weights.reshape(ny, self._count, nx), np.zeros((ny, nx))
        for rows, width, columns in self._strips:
            on_w[:, :width] += weights[:, self._used, rows].reshape(ny, -1) @ columns.T
        return on_w
