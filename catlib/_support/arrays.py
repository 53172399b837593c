"""Array types, and the checks on the points at which something is evaluated."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Interval = tuple[float, float]


def within(name: str, values: ArrayLike, bounds: Interval, remedy: str = "") -> Array:
    """Return ``values`` as floats; raise if one is outside ``bounds`` by more than rounding."""
    try:
        points = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of them, not {values!r}") from None
    low, high = bounds
    inside = (points >= low - 1e-12 * (1 + abs(low))) & (points <= high + 1e-12 * (1 + abs(high)))
    if not inside.all():
        raise ValueError(
            f"{name} = {points[~inside].flat[0]:g} is outside the solved range "
            f"[{low:.6g}, {high:.6g}]" + (f"; {remedy}" if remedy else "")
        )
    return np.clip(points, low, high)


def scalar_or_array(values: ArrayLike) -> Any:
    """A float for a zero-dimensional result and the array otherwise."""
    array = np.asarray(values, dtype=float)
    return float(array) if array.ndim == 0 else array


def elementwise(function: Callable[[Any], Any], points: Array) -> Array:
    """A user's ``function`` at each of ``points``, even if it takes one number at a time."""
    try:
        return np.broadcast_to(np.asarray(function(points), dtype=float), points.shape).copy()
    except (TypeError, ValueError):
        return np.vectorize(function, otypes=[float])(points)
