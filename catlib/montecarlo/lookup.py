"""A solution's hedge as a table, because a simulation reads it fifty million times."""

import math

import numpy as np
from numba import njit

from ..arrays import Array
from ..model import Model
from ..policy import Feedback, Policy, Solution, as_feedback

_DATES, _X_NODES, _Y_STEP = 41, 256, 0.08


def fast_feedback(model: Model, policy: Policy) -> Feedback:
    """``policy`` as a function of (x, y, t); a solution is interpolated linearly from a table."""
    feedback = as_feedback(model, policy)
    if not isinstance(policy, Solution):
        return feedback

    # Nodes are equally spaced in d / (width + |d|), where d is the distance from x_crit.
    solved = policy.model
    travel = abs(solved.r * solved.x_crit + solved.premium) * solved.horizon
    width = max(solved.sigma_x * math.sqrt(solved.horizon), travel, abs(solved.x0 - solved.x_crit))
    width = 2 * width or 1.0
    low, high = (end - solved.x_crit for end in policy.x_range)
    s = np.linspace(low / (width + abs(low)), high / (width + abs(high)), _X_NODES)
    x = solved.x_crit + width * s / (1 - abs(s))
    y = np.linspace(*policy.y_range, min(2 + int(np.ptp(policy.y_range) / _Y_STEP), 64))
    # Dates crowd towards the horizon, where the hedge changes fastest.
    dates = model.horizon * (1 - np.linspace(1, 0, _DATES) ** 1.5)
    table = np.array([feedback(x, y[:, None], t) for t in dates])
    frame = np.array([solved.x_crit, width, s[0], 1 / (s[1] - s[0]), y[0], 1 / (y[1] - y[0])])

    def interpolated(x: Array, y: Array, t: float) -> Array:
        return _interpolate(table, dates, frame, x, y, t)

    return interpolated


@njit(cache=True, nogil=True, error_model="numpy")
def _interpolate(table: Array, dates: Array, frame: Array, x: Array, y: Array, t: float) -> Array:
    centre, width, s_first, per_s, y_first, per_y = frame
    n = min(int(np.searchsorted(dates, t, side="right")), dates.size - 1)
    late = (t - dates[n - 1]) / (dates[n] - dates[n - 1])
    now = table[n - 1] + late * (table[n] - table[n - 1])
    rows, columns = now.shape
    u = np.empty(x.size)
    for k in range(x.size):
        d = x[k] - centre
        a, b = (d / (width + abs(d)) - s_first) * per_s, (y[k] - y_first) * per_y
        a = min(a, columns - 1.0) if a > 0 else 0.0
        b = min(b, rows - 1.0) if b > 0 else 0.0
        i, j = min(int(a), columns - 2), min(int(b), rows - 2)
        low = now[j, i] + (a - i) * (now[j, i + 1] - now[j, i])
        high = now[j + 1, i] + (a - i) * (now[j + 1, i + 1] - now[j + 1, i])
        u[k] = low + (b - j) * (high - low)
    return u
