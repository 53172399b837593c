"""Bilinear interpolation on an even grid: in NumPy, and as a loop that numba compiles.

``tables[k]`` spans ``box``, which has a row (low, high) for each coordinate, and is held constant
beyond it. Both versions do the same arithmetic, so a result does not depend on having numba.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from .._support.arrays import Array

Reader = Callable[[Array, Array, Array, Array], Array]
_BLOCK = 512  # points whose cells fit the fastest cache
_INSIDE = 1 + 1e-12  # keeps a point on the upper edge in the last cell


def plain(tables: Array, box: Array, first: Array, second: Array) -> Array:
    """Each table at the points (``first``, ``second``)."""
    count, rows, columns = tables.shape
    per_a, per_b = (rows - 1) / (box[0, 1] - box[0, 0]), (columns - 1) / (box[1, 1] - box[1, 0])
    a = np.clip((first - box[0, 0]) * per_a, 0, rows - _INSIDE)
    b = np.clip((second - box[1, 0]) * per_b, 0, columns - _INSIDE)
    i, j = np.floor(a), np.floor(b)
    corner, flat = (i * columns + j).astype(np.intp), tables.reshape(count, -1)
    p, q, r, s = (flat.take(corner + k, axis=1) for k in (0, 1, columns, columns + 1))
    low, high = p + (b - j) * (q - p), r + (b - j) * (s - r)
    return low + (a - i) * (high - low)


def _loop(tables: Array, box: Array, first: Array, second: Array) -> Array:
    count, rows, columns = tables.shape
    per_a, per_b = (rows - 1) / (box[0, 1] - box[0, 0]), (columns - 1) / (box[1, 1] - box[1, 0])
    low_a, low_b, found = box[0, 0], box[1, 0], np.empty((count, first.size))
    down, across, corner = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK, np.uint32)
    for start in range(0, first.size, _BLOCK):
        firsts, seconds = first[start : start + _BLOCK], second[start : start + _BLOCK]
        for n in range(firsts.size):  # a loop of its own, so that it uses vector instructions
            a = min(max(0.0, (firsts[n] - low_a) * per_a), rows - _INSIDE)
            b = min(max(0.0, (seconds[n] - low_b) * per_b), columns - _INSIDE)
            i, j = np.floor(a), np.floor(b)
            down[n], across[n], corner[n] = a - i, b - j, np.int32(i * columns + j)
        for k in range(count):
            p, out = tables[k].reshape(-1), found[k, start:]
            q, r, s = p[1:], p[columns:], p[columns + 1 :]
            for n in range(firsts.size):
                c = corner[n]
                low, high = p[c] + across[n] * (q[c] - p[c]), r[c] + across[n] * (s[c] - r[c])
                out[n] = low + down[n] * (high - low)
    return found


@cache
def compiled() -> Reader:
    """:func:`plain`, several times faster if numba is there."""
    try:
        from numba import njit
    except ImportError:
        return plain
    try:
        return njit(cache=True, nogil=True)(_loop)
    except RuntimeError:  # there is nowhere to write a cache
        return njit(nogil=True)(_loop)
