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
    """Those of the ``operators`` [k, x, x] whose indices are ``used``, which begin with ``ONE``.

    ``offsets`` [y, k, x] is what ruin adds, and ``shifts`` [eta, y, y] reads at y + eta. Either may
    be None.
    """

    def __init__(
        self, operators: Array, used: np.ndarray, offsets: Array | None, shifts: Array | None
    ) -> None:
        self.used, self._shifts, self._strips = used, shifts, []
        self._offsets = None if offsets is None else offsets[:, used].transpose(0, 2, 1).copy()
        by_row = operators[used].transpose(1, 0, 2)
        for rows in np.array_split(np.arange(len(by_row)), _STRIPS):
            strip = by_row[rows[0] : rows[-1] + 1].reshape(-1, len(by_row))
            width = np.flatnonzero(strip.any(axis=0)).max(initial=0) + 1
            entries = slice(rows[0] * used.size, (rows[-1] + 1) * used.size)
            self._strips.append((entries, width, np.ascontiguousarray(strip[:, :width].T)))

    def place(self, feature: int) -> int:
        """Where ``feature`` is among those that are used."""
        return int(np.searchsorted(self.used, feature))

    def of(self, w: Array) -> Array:
        """The features of W, indexed [y, x, k]."""
        ny, nx = w.shape
        flat = np.empty((ny, nx * self.used.size))
        for entries, width, matrix in self._strips:
            np.matmul(w[:, :width], matrix, out=flat[:, entries])
        features = flat.reshape(ny, nx, -1)
        if self._offsets is not None:
            features += self._offsets
        if self._shifts is not None:
            shifted = (self._shifts @ flat).reshape(-1, *features.shape)
            features = shifted.transpose(1, 2, 0, 3).reshape(ny, nx, -1)
        features[..., ONE] = 1.0
        return features

    def transposed(self, weights: Array) -> Array:
        """The weights on W, given those on its features: the transpose of :meth:`of`."""
        ny, nx, _ = weights.shape
        if self._shifts is not None:
            by_shift = weights.reshape(ny, nx, -1, self.used.size).transpose(2, 0, 1, 3)
            weights = self._shifts.reshape(-1, ny).T @ by_shift.reshape(-1, nx * self.used.size)
        flat, on_w = weights.reshape(ny, -1), np.zeros((ny, nx))
        for entries, width, matrix in self._strips:
            on_w[:, :width] += flat[:, entries] @ matrix.T
        return on_w
