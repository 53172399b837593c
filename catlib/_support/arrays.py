"""Array types, and the checks on the points at which something is evaluated."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Interval = tuple[float, float]

#: Added to a divisor that may be 0. It is far below any quantity of a model.
TINY = 1e-300

#: Its argument as an array of floats, which is copied only if it is not one already.
floats = partial(np.asarray, dtype=float)


def expand(values: ArrayLike, *states: ArrayLike) -> Array:
    """A read-only view of ``values`` with the axes of ``states``, on which it may not depend."""
    return np.broadcast_to(values, np.broadcast(values, *states).shape)


def hull(*intervals: Interval) -> Interval:
    """The least interval that holds all of ``intervals``."""
    lows, highs = zip(*intervals, strict=True)
    return float(min(lows)), float(max(highs))


def cells(nodes: Array, points: Array) -> tuple[np.ndarray, Array]:
    """Linear interpolation: the cell of each point, and the share that goes to its upper node.

    A point beyond the nodes is clamped to the nearest.
    """
    position = np.interp(points, nodes, np.arange(nodes.size))
    cell = np.minimum(position.astype(np.intp), nodes.size - 2)
    return cell, position - cell


def within(name: str, values: ArrayLike, bounds: Interval, remedy: str = "") -> Array:
    """Return ``values`` as floats; raise if one is outside ``bounds`` by more than rounding."""
    try:
        points = floats(values)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of them, not {values!r}") from None
    low, high = bounds
    inside = (points >= low - 1e-12 * (1 + abs(low))) & (points <= high + 1e-12 * (1 + abs(high)))
    if not inside.all():
        raise ValueError(
            f"{name} = {points[~inside][0]:g} is outside the solved range "
            f"[{low:.6g}, {high:.6g}]" + (f"; {remedy}" if remedy else "")
        )
    return np.clip(points, low, high)


def scalar_or_array(values: ArrayLike) -> Any:
    """A float for a zero-dimensional result and the array otherwise."""
    array = floats(values)
    return array if array.ndim else float(array)


def elementwise(function: Callable[[Any], Any], points: Array) -> Array:
    """A user's ``function`` at each of ``points``, even if it takes one number at a time."""
    try:
        return np.broadcast_to(floats(function(points)), points.shape).copy()
    except (TypeError, ValueError):
        return np.vectorize(function, otypes=[float])(points)
