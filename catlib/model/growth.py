"""How fast a cost grows far from the start. It is measured, so nobody can declare it wrongly.

The power decides which moment of the marks must be finite, and how a value continues beyond a mesh.
"""

import math
from typing import Any

import numpy as np

from .._support.arrays import Array, expand
from .calls import Method, OverflowAt

#: Two distances, in units of surplus, so large that no lower power is left to disturb the top one.
FAR = np.array([1e9, 1e10])


def unit_of_surplus(model: Any) -> float:
    """The size of surplus that matters: 1, unless the model is not in units of capital."""
    return max(abs(model.x0), abs(model.x_crit)) or 1.0


def far_states(model: Any) -> tuple[Array, ...]:
    """x, y and u, which broadcast to [y, u, x]. x is ``x_crit``, then far left, then far right."""
    x = model.x_crit + unit_of_surplus(model) * np.array([0.0, *-FAR, *FAR])
    y = model.theta + np.array([-0.5, 0.0, 0.5])
    u = model.u_max * np.array([0.0, 0.2, 0.5, 1.0])
    return x, y[:, None, None], u[:, None]


def growth_powers(costs: Method, model: Any) -> list[tuple[float, float, str]]:
    """For each of ``costs(x, y, u)``: its powers to the left and to the right, and its name."""
    x, y, u = far_states(model)
    try:
        found = costs(x, y, u)
    except OverflowAt as error:
        raise ValueError(
            f"the expected cost is infinite, or cannot be computed: {error}. A cost may grow "
            "like a power of surplus, not faster; write a soft kink with np.logaddexp"
        ) from None
    powers = []
    for name, values in found.items():
        values = expand(values, x)
        rise = values - values[..., :1]
        powers.append((power(rise[..., 1:3]), power(rise[..., 3:]), name))
    return powers


def power(pairs: Array) -> float:
    """The fastest growth among pairs of values, on the last axis, at points a factor 10 apart."""
    near, far = np.abs(pairs).reshape(-1, 2).T
    ratios = far[near > 0] / near[near > 0]
    return round(math.log10(ratios.max(initial=1.0)), 6)  # so that 2 is exactly 2
