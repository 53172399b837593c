"""Tables for what a simulation reads fifty million times: a solution's hedge, and loss integrals.

A table is refined until it reproduces its function at states that some trial paths have visited. It
has a node a hair to each side of every step that the survey found, so no cell straddles one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import interpn

from .._support.arrays import Array, Interval, cells
from .._support.errors import warn_caller
from ..common.policy import Feedback, Solution, survey_of
from ..model.breaks import HAIR
from ..model.survey import Survey
from .loops import Bilinear
from .losses import Losses

#: The integrals of the loss over nu, as functions of the log price and the hedge.
Integrals = Callable[[Array, Array], Sequence[Array]]
# Mean errors to aim for, as shares of the largest value. Either moves a cost far less than the
# bias of the default step does. A table that misses by the third is warned of.
_HEDGE_ERROR, _RATE_ERROR, _TOO_ROUGH = 3e-4, 3e-5, 0.01
_LARGEST = 200_000  # entries beyond which a table is not refined: about a second of work


class _Axis(NamedTuple):
    """So many even nodes between ``ends``, and the ``sides`` of each step."""

    ends: Interval
    count_even: int
    sides: Array

    @property
    def nodes(self) -> Array:
        return np.union1d(np.linspace(*self.ends, self.count_even), self.sides.clip(*self.ends))

    def evened(self, points: Array) -> Array:
        """Where ``points`` would lie if all the nodes were evenly spaced between the ends."""
        if not self.sides.size:
            return points
        return np.interp(points, self.nodes, np.linspace(*self.ends, self.nodes.size))

    def halved(self) -> np.ndarray:
        """The indices of the nodes that are left if every second even one is dropped."""
        return np.flatnonzero(~np.isin(self.nodes, np.linspace(*self.ends, self.count_even)[1::2]))


def hedge_table(exact: Feedback, solution: Solution, visits: Array, read: Bilinear) -> Feedback:
    """The hedge ``exact`` of ``solution`` from a table; ``visits`` has the rows t, x, y and u."""
    t, x, y, u = visits
    model = solution.model
    # A closed firm's hedge is 0, and must not leak into the first cell above the barrier.
    lowest = -np.inf if model.ruin_level is None else np.nextafter(model.ruin_level, np.inf)
    x_range = max(solution.x_range[0], lowest), solution.x_range[1]
    x, y = np.clip(x, *x_range), np.clip(y, *solution.y_range)
    low, centre, high = np.quantile(x, [0.1, 0.5, 0.9])
    width = float(high - low) or 1.0

    def place(x: Any) -> Array:  # nodes are dense where the paths are, and reach far
        distance = x - centre
        return distance / (width + np.abs(distance))

    def phase(t: Any) -> Array:  # dates crowd towards the horizon, as changes do
        return 1 - np.maximum(1 - t / model.horizon, 0.0) ** (2 / 3)

    def hedges(phases: Array, y: Array, places: Array) -> Array:
        x = np.maximum(centre + width * places / (1 - np.abs(places)), lowest)
        dates = (model.horizon * (1 - (1 - s) ** 1.5) for s in phases)
        return np.array([exact(x, y[:, None], date) for date in dates])

    in_t = in_y = in_x = np.empty(0)
    if survey := survey_of(solution):
        in_t, in_y, in_x = survey.calendar.breaks, survey.y.steps, survey.x.steps
    # A break begins a stretch, so it is its own later side.
    both_sides = np.append(in_t - HAIR * model.horizon, in_t)
    axes = [
        _Axis((0.0, 1.0), 11, phase(both_sides)),
        _Axis(solution.y_range, 9, _sides(in_y)),
        _Axis((float(place(x_range[0])), float(place(x_range[1]))), 33, place(_sides(in_x, width))),
    ]
    axes, values, error = _refined(hedges, axes, [phase(t), y, place(x)], u, _HEDGE_ERROR)
    _admit("hedge", error)
    phases, box = axes[0].nodes, np.array([axis.ends for axis in axes[1:]])

    def feedback(x: Array, y: Array, t: float) -> Array:
        n, share = cells(phases, phase(t))
        now = values[n] + share * (values[n + 1] - values[n])
        return read(now[None], box, axes[1].evened(y), axes[2].evened(place(x)))[0]

    return feedback


def rate_table(losses: Losses, survey: Survey, y: Array, u: Array, read: Bilinear) -> Integrals:
    """``losses.rates`` from a table around the visited ``y`` and ``u``, and exact beyond it."""
    exact, margin, u_max = losses.rates, max(np.ptp(y) / 2, 0.05), survey.model.u_max
    prices = y.min() - margin, y.max() + margin
    hedges = 0.0, min(1.5 * u.max(), u_max) or 1e-9
    axes = [
        _Axis(prices, 65, _sides(survey.y.steps)),
        _Axis(hedges, 65, _sides(survey.u.steps, u_max / 2)),
    ]

    def rates(y: Array, u: Array) -> Array:
        return np.moveaxis(np.array([exact(np.full(u.size, row), u) for row in y]), 1, 2)

    axes, values, error = _refined(rates, axes, [y, u], np.transpose(exact(y, u)), _RATE_ERROR)
    if losses.scaled and (error > _RATE_ERROR or survey.u.all.size):
        return exact  # which costs little more
    _admit("mean loss", error)
    tables, box = np.moveaxis(values, 2, 0).copy(), np.array([axis.ends for axis in axes])

    def tabulated(y: Array, u: Array) -> Any:
        u = u if u.size == y.size else np.full(y.size, u)
        found = read(tables, box, axes[0].evened(y), axes[1].evened(u))
        if y.min() < box[0, 0] or y.max() > box[0, 1] or u.max() > box[1, 1]:
            beyond = np.flatnonzero((y < box[0, 0]) | (y > box[0, 1]) | (u > box[1, 1]))
            found[:, beyond] = exact(y[beyond], u[beyond])
        return found

    return tabulated


def _sides(steps: Array, unit: float = 1.0) -> Array:
    return np.append(steps - HAIR * unit, steps + HAIR * unit)


def _refined(
    function: Callable[..., Array],
    axes: list[_Axis],
    points: list[Array],
    truth: Array,
    tolerance: float,
) -> tuple[list[_Axis], Array, float]:
    """Finer ``axes``, ``function`` on them, and its error against the ``truth`` at ``points``."""
    inside = np.clip(np.transpose(points), *np.transpose([axis.ends for axis in axes]))

    def miss(nodes: list[Array], values: Array) -> float:
        errors = np.abs(interpn(nodes, values, inside) - truth).mean(axis=0)
        return float(np.max(errors / (np.abs(truth).max(axis=0) + 1e-12)))

    while True:
        nodes = [axis.nodes for axis in axes]
        values = function(*nodes)
        if (error := miss(nodes, values)) <= tolerance or values.size > _LARGEST:
            return axes, values, error
        # Double the nodes of the axes on which it would hurt most to halve them.
        harms = []
        for k, axis in enumerate(axes):
            kept = axis.halved()
            harms.append(miss([*nodes[:k], nodes[k][kept], *nodes[k + 1 :]], values.take(kept, k)))
        much = min(max(harms), (error + max(harms)) / 2)
        axes = [
            axis._replace(count_even=2 * axis.count_even - 1) if harm >= much else axis
            for axis, harm in zip(axes, harms, strict=True)
        ]


def _admit(name: str, error: float) -> None:
    if error > _TOO_ROUGH:
        warn_caller(f"the {name} is so rough that the simulation's table misses it by {error:.0%}")
