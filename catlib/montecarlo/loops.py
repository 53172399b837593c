"""The arithmetic of a step that no model changes: in NumPy, and as loops that numba compiles.

NumPy passes over all paths once for each operation, and a loop once for all of them. Both versions
do the same arithmetic on the same random numbers, so a result does not depend on having numba.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, Interval

_INSIDE = 1 + 1e-12  # keeps a point on the upper edge in the last cell
#: Beyond this product of a bridge's heights, over its variance, it touches with a chance of 4e-18.
OUT_OF_REACH = 20.0


class Loops(NamedTuple):
    """One version of each of the functions below."""

    bilinear: Callable
    normals: Callable
    revert: Callable
    advance: Callable


def _locate(points: Array, low: float, high: float, count: int) -> tuple:
    """Each point's cell among ``count`` even nodes, and the share of the way across that cell.

    A point beyond ``low`` or ``high`` is taken to be there.
    """
    position = np.fmin(np.fmax((points - low) * ((count - 1) / (high - low)), 0.0), count - _INSIDE)
    cell = position.astype(np.uint32)
    return cell, position - cell


def _bilinear(
    tables: Array, first: Array, second: Array, rows: Interval, columns: Interval
) -> Array:
    """Each of ``tables`` at the points (first, second). ``rows`` and ``columns`` are its ends."""
    count, height, width = tables.shape
    row, down = _locate(first, *rows, height)
    column, across = _locate(second, *columns, width)
    corner = row.astype(np.intp) * width + column
    found = np.empty((count, row.size))
    for k, table in enumerate(tables.reshape(count, -1)):
        rise = np.diff(table)
        upper = table.take(corner) + across * rise.take(corner)
        lower = table[width:].take(corner) + across * rise[width:].take(corner)
        found[k] = upper + down * (lower - upper)
    return found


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
    variance: Array,
    noise: Array,
    dt: float,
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
        missed = np.where(spread > 0, -np.expm1(-2 * abs(heights[near]) / spread), 1.0)
    safe[near] *= missed * (new[near] >= level)
    return new


PLAIN = Loops(_bilinear, _normals, _revert, _advance)


def _locate_loop(points: Array, low: float, high: float, count: int) -> tuple:
    cell = np.empty(points.size, np.uint32)
    share = np.empty(points.size)
    per_unit = (count - 1) / (high - low)
    for n in range(points.size):
        position = min(max(0.0, (points[n] - low) * per_unit), count - _INSIDE)
        cell[n] = position
        share[n] = position - cell[n]
    return cell, share


def _normals_loop(rng: np.random.Generator, out: Array, first: int, last: int) -> None:
    for date in out:
        for coordinate in date:
            row = coordinate[first:last]
            for n in range(row.size):
                row[n] = rng.standard_normal()


def _advance_loop(
    x: Array,
    drift: Array,
    income: Array,
    variance: Array,
    noise: Array,
    dt: float,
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


def _bilinear_loop(
    tables: Array, first: Array, second: Array, rows: Interval, columns: Interval
) -> Array:
    count, height, width = tables.shape
    row, down = _locate_loop(first, *rows, height)
    column, across = _locate_loop(second, *columns, width)
    found = np.empty((count, row.size))
    for k in range(count):
        out = found[k]
        p = tables[k].reshape(-1)  # p, q, r and s read the four corners of the cell c
        q = p[1:]
        r = p[width:]
        s = r[1:]
        for n in range(row.size):
            c = np.uint32(row[n] * width + column[n])  # unsigned, which saves a test of its sign
            upper = p[c] + across[n] * (q[c] - p[c])
            lower = r[c] + across[n] * (s[c] - r[c])
            out[n] = upper + down[n] * (lower - upper)
    return found


@cache
def compiled() -> Loops:
    """The loops, which free the interpreter for other threads; without numba, the plain ones."""
    try:
        from numba import njit
        from numba.extending import register_jitable
    except ImportError:
        return PLAIN

    def jit(function: Callable) -> Callable:
        options: Any = {"nogil": True, "error_model": "numpy"}
        try:
            return njit(function, cache=True, **options)
        except RuntimeError:  # there is nowhere to write a cache
            return njit(function, **options)

    # A lookup is one compiled call, since after each a thread queues for the interpreter.
    register_jitable(_locate_loop)
    advance_loop = jit(_advance_loop)

    def advance(x: Array, drift: Array, income: Array, variance: Array, *rest: Any) -> Array:
        for_each_path = (np.broadcast_to(a, x.shape) for a in (drift, income, variance))
        return advance_loop(x, *for_each_path, *rest)

    return Loops(jit(_bilinear_loop), jit(_normals_loop), jit(_revert), advance)
