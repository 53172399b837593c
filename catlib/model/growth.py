"""How fast a cost grows far from the start. It is measured, so nobody can declare it wrongly.

The power decides which moment of the marks must be finite, and how a value continues beyond a mesh.
"""

from collections.abc import Callable

import numpy as np

from .._support.arrays import TINY, Array, expand
from .calls import OverflowAt

#: Two distances, in units of surplus, so large that no lower power is left to disturb the top one.
FAR = np.array([1e9, 1e10])


def far_states(centre: float, theta: float, u_max: float, unit: float) -> tuple[Array, ...]:
    """x, y and u, which broadcast to [y, u, x]. x is the centre, then far left, then far right."""
    x = centre + unit * np.concatenate([[0.0], -FAR, FAR])
    y = theta + np.array([-0.5, 0.0, 0.5])
    u = u_max * np.array([0.0, 0.2, 0.5, 1.0])
    return x, y[:, None, None], u[:, None]


def growth_powers(cost: Callable[..., Array], *states: Array) -> tuple[float, float]:
    """The powers at which ``cost`` grows to the left and to the right of :func:`far_states`."""
    try:
        values = expand(cost(*states), states[0])
    except OverflowAt as error:
        raise ValueError(
            f"the expected cost is infinite, or cannot be computed: {error}. A cost may grow "
            "like a power of surplus, not faster; write a soft kink with np.logaddexp"
        ) from None
    rise = values - values[..., :1]
    return power(rise[..., 1:3]), power(rise[..., 3:])


def power(pairs: Array) -> float:
    """The fastest growth among pairs of values, on the last axis, at points a factor 10 apart."""
    near, far = np.abs(pairs).reshape(-1, 2).T
    ratios = far[near > 0] / near[near > 0]
    return round(float(np.log10(ratios + TINY).max(initial=0.0)), 6)  # so that 2 is exactly 2
