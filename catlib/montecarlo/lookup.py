"""Tables for what a simulation reads fifty million times: a solution's hedge, and loss integrals.

A table is refined until it reproduces its function at states that some trial paths have visited.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import interpn

from .._support.arrays import Array
from .._support.errors import AccuracyWarning
from ..common.policy import Feedback, Solution
from .bilinear import Reader
from .losses import Losses

Rates = Callable[[Array, Array], Sequence[Array]]
# Mean errors to aim for, as shares of the largest value. Either moves a cost far less than the
# bias of the default step does.
_HEDGE_ERROR, _RATE_ERROR = 3e-4, 3e-5
_LARGEST = 200_000  # entries beyond which a table is not refined: about a second of work


def hedge_table(exact: Feedback, solution: Solution, visits: Array, read: Reader) -> Feedback:
    """The hedge ``exact`` of ``solution`` from a table; ``visits`` has the rows t, x, y and u."""
    t, x, y, u = visits
    x, y = np.clip(x, *solution.x_range), np.clip(y, *solution.y_range)
    low, centre, high = np.quantile(x, [0.1, 0.5, 0.9])
    width, horizon = float(high - low) or 1.0, solution.model.horizon

    def place(x: Array) -> Array:  # nodes are dense where the paths are, and reach far
        distance = x - centre
        return distance / (width + np.abs(distance))

    def phase(t: Array | float) -> Array:  # dates crowd towards the horizon, as changes do
        return 1 - np.maximum(1 - t / horizon, 0.0) ** (2 / 3)

    def hedges(phases: Array, y: Array, places: Array) -> Array:
        x = centre + width * places / (1 - np.abs(places))
        return np.array([exact(x, y[:, None], horizon * (1 - (1 - s) ** 1.5)) for s in phases])

    box = np.array([(0.0, 1.0), solution.y_range, place(np.array(solution.x_range))])
    values, error = _refined(hedges, box, [11, 9, 33], [phase(t), y, place(x)], u, _HEDGE_ERROR)
    _admit("hedge", error)

    def feedback(x: Array, y: Array, t: float) -> Array:
        position = float(phase(t)) * (len(values) - 1)
        n = min(int(position), len(values) - 2)
        now = values[n] + (position - n) * (values[n + 1] - values[n])
        return read(now[None], box[1:], y, place(x))[0]

    return feedback


def rate_table(losses: Losses, u_max: float, y: Array, u: Array, read: Reader) -> Rates:
    """``losses.rates`` from a table around the visited ``y`` and ``u``, and exact beyond it."""
    exact, margin = losses.rates, max(np.ptp(y) / 2, 0.05)
    box = np.array([(y.min() - margin, y.max() + margin), (0.0, min(1.5 * u.max(), u_max) or 1e-9)])

    def rates(y: Array, u: Array) -> Array:
        return np.moveaxis(np.array([exact(np.full(u.size, row), u) for row in y]), 1, 2)

    values, error = _refined(rates, box, [65, 65], [y, u], np.transpose(exact(y, u)), _RATE_ERROR)
    if losses.linear and error > _RATE_ERROR:
        return exact  # which costs little more
    _admit("mean loss", error)
    tables = np.moveaxis(values, 2, 0).copy()

    def tabulated(y: Array, u: Array) -> Any:
        u = u if u.size == y.size else np.full(y.size, u)
        found = read(tables, box, y, u)
        if y.min() < box[0, 0] or y.max() > box[0, 1] or u.max() > box[1, 1]:
            beyond = np.flatnonzero((y < box[0, 0]) | (y > box[0, 1]) | (u > box[1, 1]))
            found[:, beyond] = exact(y[beyond], u[beyond])
        return found

    return tabulated


def _refined(
    function: Callable[..., Array],
    box: Array,
    counts: list[int],
    points: list[Array],
    truth: Array,
    tolerance: float,
) -> tuple[Array, float]:
    """``function`` on an even grid, and the error of that against the ``truth`` at ``points``."""
    inside = np.clip(np.transpose(points), *box.T)

    def miss(values: Array) -> float:
        axes = [np.linspace(a, b, n) for (a, b), n in zip(box, values.shape, strict=False)]
        errors = np.abs(interpn(axes, values, inside) - truth).mean(axis=0)
        return float(np.max(errors / (np.abs(truth).max(axis=0) + 1e-12)))

    while True:
        values = function(*(np.linspace(a, b, n) for (a, b), n in zip(box, counts, strict=True)))
        if (error := miss(values)) <= tolerance or values.size > _LARGEST:
            return values, error
        # Double the nodes of the axes on which it would hurt most to halve them.
        harm = [miss(values.take(range(0, n, 2), axis)) for axis, n in enumerate(counts)]
        much = min(max(harm), (error + max(harm)) / 2)
        counts = [2 * n - 1 if h >= much else n for n, h in zip(counts, harm, strict=True)]


def _admit(name: str, error: float) -> None:
    if error > 0.01:
        message = f"the {name} is so rough that the simulation's table misses it by {error:.0%}"
        warnings.warn(message, AccuracyWarning, stacklevel=5)
