"""The few functions of W from which the whole table is made.

The features are W'', the constant 1 and W', and then each jump matrix applied to W, with what the
cost at ruin adds to it. If prices jump, all are also read at each shifted price, and the copies are
stacked along k.
"""

import numpy as np

from .._support.arrays import Array
from .jump_operator import JumpOperator

CURVATURE, ONE, SLOPE, FIRST_JUMP = range(4)
#: A loss moves surplus to the left only, so the matrices are nearly triangular. Cut into so many
#: strips of rows, each as wide as its entries reach, they take 60% of the work.
_STRIPS = 4


class Features:
    """The features from the ``first`` on. Each is a matrix along x, and an offset.

    ``shifts`` [eta, y, y] reads at y + eta, and is None if prices do not jump.
    """

    def __init__(
        self, slope: Array, curvature: Array, jumps: JumpOperator, shifts: Array | None, first: int
    ) -> None:
        self._shifts = shifts
        offsets = np.pad(jumps.ruin, [(0, 0), (0, 0), (FIRST_JUMP, 0)])
        offsets[..., ONE] = 1.0
        self._offsets = offsets[..., first:].copy()
        matrices = [curvature, np.zeros_like(slope), slope, *jumps.matrices]
        by_row = np.stack(matrices[first:], axis=1)
        #: Each strip takes the first nodes of W to some of the flattened entries [x, k].
        self._strips = []
        start = 0
        for rows in np.array_split(by_row, _STRIPS):
            matrix = rows.reshape(-1, len(slope))
            width = np.flatnonzero(matrix.any(axis=0)).max(initial=0) + 1
            self._strips.append((slice(start, start + len(matrix)), matrix[:, :width].T.copy()))
            start += len(matrix)

    def of(self, w: Array) -> Array:
        """The features of W, indexed [y, x, k]."""
        features = np.empty(self._offsets.shape)
        flat = features.reshape(len(w), -1)
        for entries, matrix in self._strips:
            np.matmul(w[:, : len(matrix)], matrix, out=flat[:, entries])
        features += self._offsets
        if self._shifts is None:
            return features
        by_shift = (self._shifts @ flat).reshape(-1, *features.shape)
        return np.concatenate(by_shift, axis=2)

    def transposed(self, weights: Array) -> Array:
        """The weights on W, given those on its features: the transpose of :meth:`of`."""
        ny, nx, count = self._offsets.shape
        if self._shifts is not None:
            by_shift = weights.reshape(ny, nx, -1, count)
            weights = np.tensordot(self._shifts, by_shift, axes=((0, 1), (2, 0)))
        flat = weights.reshape(ny, -1).T
        on_w = np.zeros((nx, ny))
        for entries, matrix in self._strips:
            on_w[: len(matrix)] += matrix @ flat[entries]
        return on_w.T
