"""The arithmetic of a step that no model changes: in NumPy, and as loops that numba compiles.

NumPy passes over all paths once for each operation, and a loop once for all of them. Both versions
do the same arithmetic on the same random numbers, so a result does not depend on having numba.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array

Bilinear = Callable[[Array, Array, Array, Array], Array]
_BLOCK = 512  # points whose cells fit the fastest cache
_INSIDE = 1 + 1e-12  # keeps a point on the upper edge in the last cell
#: Beyond this product of a bridge's heights, over its variance, it touches with a chance of 4e-18.
OUT_OF_REACH = 20.0


class Loops(NamedTuple):
    """One version of each of the functions below."""

    bilinear: Bilinear
    normals: Callable[..., None]
    revert: Callable[..., Array]
    advance: Callable[..., Array]


def _bilinear(tables: Array, box: Array, first: Array, second: Array) -> Array:
    """Each of ``tables`` at the points (``first``, ``second``).

    A table is an even grid on ``box``, which has a row (low, high) for each coordinate. It is held
    constant beyond that.
    """
    count, rows, columns = tables.shape
    per_a, per_b = (rows - 1) / (box[0, 1] - box[0, 0]), (columns - 1) / (box[1, 1] - box[1, 0])
    a = np.clip((first - box[0, 0]) * per_a, 0, rows - _INSIDE)
    b = np.clip((second - box[1, 0]) * per_b, 0, columns - _INSIDE)
    i, j = np.floor(a), np.floor(b)
    corner, flat = (i * columns + j).astype(np.intp), tables.reshape(count, -1)
    p, q, r, s = (flat.take(corner + k, axis=1) for k in (0, 1, columns, columns + 1))
    low, high = p + (b - j) * (q - p), r + (b - j) * (s - r)
    return low + (a - i) * (high - low)


def _normals(rng: np.random.Generator, out: Array, first: int, last: int) -> None:
    """Fill the columns ``first`` to ``last`` of ``out`` [date, coordinate, path] with normals."""
    out[..., first:last] = rng.standard_normal((*out.shape[:2], last - first))


def _revert(y: Array, decay: float, sd: float, noise: Array, pull: float) -> Array:
    """The OU step."""
    return decay * y + sd * noise + pull


def _advance(
    x: Array,
    drift: Array,
    income: Array,
    dt: float,
    variance: Array,
    noise: Array,
    level: float,
    safe: Array,
) -> Array:
    """Surplus after an Euler step. ``safe`` takes in the chance of staying above ``level``."""
    new = x + (drift + income) * dt + np.sqrt(variance) * noise
    # A bridge from the height a to b touches 0 with the chance exp(-2 a b / variance).
    heights = (x - level) * (new - level)
    near = np.flatnonzero(heights <= OUT_OF_REACH * variance)
    spread = np.broadcast_to(variance, x.shape)[near]
    with np.errstate(all="ignore"):
        missed = np.where(spread > 0, -np.expm1(-2 * np.abs(heights[near]) / spread), 1.0)
    safe[near] *= missed * (new[near] >= level)
    return new


PLAIN = Loops(_bilinear, _normals, _revert, _advance)


def _normals_loop(rng: np.random.Generator, out: Array, first: int, last: int) -> None:
    for date in range(out.shape[0]):
        for coordinate in range(out.shape[1]):
            row = out[date, coordinate, first:last]
            for n in range(row.size):
                row[n] = rng.standard_normal()


def _advance_loop(
    x: Array,
    drift: Array,
    income: Array,
    dt: float,
    variance: Array,
    noise: Array,
    level: float,
    safe: Array,
) -> Array:
    new = np.empty(x.size)
    for n in range(x.size):
        new[n] = x[n] + (drift[n] + income[n]) * dt + math.sqrt(variance[n]) * noise[n]
        heights = (x[n] - level) * (new[n] - level)
        if heights <= OUT_OF_REACH * variance[n] and safe[n]:
            missed = -math.expm1(-2 * abs(heights) / variance[n]) if variance[n] > 0 else 1.0
            safe[n] *= missed * (new[n] >= level)
    return new


def _bilinear_loop(tables: Array, box: Array, first: Array, second: Array) -> Array:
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
def compiled() -> Loops:
    """The loops, which free the interpreter for other threads; without numba, the plain ones."""
    try:
        from numba import njit
    except ImportError:
        return PLAIN

    def jit(function: Any) -> Any:
        try:
            return njit(cache=True, nogil=True, error_model="numpy")(function)
        except RuntimeError:  # there is nowhere to write a cache
            return njit(nogil=True, error_model="numpy")(function)

    advance_loop = jit(_advance_loop)

    def advance(
        x: Array, drift: Array, income: Array, dt: float, variance: Array, *rest: Any
    ) -> Array:
        drift, income, variance = (np.broadcast_to(a, x.shape) for a in (drift, income, variance))
        return advance_loop(x, drift, income, dt, variance, *rest)

    return Loops(jit(_bilinear_loop), jit(_normals_loop), jit(_revert), advance)
