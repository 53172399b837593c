"""Tables for what a simulation reads fifty million times: a solution's hedge, and loss integrals.

A table is refined until it reproduces its function at states that some trial paths have visited. It
has a node a hair to each side of every step that the survey found, so no cell straddles one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import interpn

from .._support.arrays import Array, Interval, cells
from .._support.errors import warn_caller
from ..common.policy import Solution, survey_of
from ..model.breaks import HAIR
from .cohort import Cohort
from .plan import Plan
from .shocks import Shocks, Stream

# Mean errors to aim for, as shares of the largest value. Either moves a cost far less than the
# bias of the default step does.
_HEDGE_ERROR = 3e-4
_RATE_ERROR = 3e-5
_TOO_ROUGH = 0.01  # a table that misses by more is warned of
_LARGEST = 200_000  # entries beyond which a table is not refined: about a second of work
# Trial paths, and the dates at which they decide: enough to show where a table must be right.
_SCOUTS = 64
_SCOUTED_DATES = 12


class _Axis:
    """A table's ``nodes``: ``count`` even ones between ``ends``, and the ``sides`` of steps."""

    def __init__(self, ends: Interval, count: int, sides: Array) -> None:
        self.ends = float(ends[0]), float(ends[1])  # one type, so that numba compiles once
        self._count = count
        self._sides = sides
        even = np.linspace(*ends, count)
        self.nodes = np.union1d(even, sides.clip(*ends))
        #: The indices of the nodes that are left if every second even one is dropped.
        self.halved = np.flatnonzero(~np.isin(self.nodes, even[1::2]))

    def doubled(self) -> "_Axis":
        return _Axis(self.ends, 2 * self._count - 1, self._sides)

    def evened(self, points: Array) -> Array:
        """Where ``points`` would lie if all the nodes were evenly spaced between the ends."""
        if not self._sides.size:
            return points
        return np.interp(points, self.nodes, np.linspace(*self.ends, self.nodes.size))


def with_tables(plan: Plan) -> Plan:
    """``plan``, after its slow functions have been replaced by tables."""
    solved = isinstance(plan.policy, Solution)
    if solved or not plan.equations.scaled_loss:
        t, x, y, u, paid = _scout(plan)
        plan.rates = _rate_table(plan, paid, u)
        if solved:
            plan.feedback = _hedge_table(plan, t, x, y, u)
    return plan


def _scout(plan: Plan) -> Array:
    """t, x, y, u and y + log P on some trial paths, a quarter of which meet a large loss."""
    stressed = range(0, _SCOUTS, 4) if plan.added.exist else ()
    shocks = Shocks(plan, [Stream((0,), _SCOUTS, stressed)])
    cohort = Cohort(plan, shocks.start)
    deciding = np.linspace(0, plan.timetable.steps - 1, _SCOUTED_DATES, dtype=int).tolist()
    visits = []
    for n, shock in enumerate(shocks):
        if n in deciding:
            cohort.decide(n)
            cohort.price(plan.log_scarcity(n))
            state = plan.timetable.dates[n], cohort.x, cohort.y, cohort.u, cohort.paid
            is_open = np.broadcast_to(cohort.open, _SCOUTS)
            visits.append(np.compress(is_open, np.broadcast_arrays(*state), axis=1))
        cohort.move(n, shock)
    return np.hstack(visits)


def _hedge_table(plan: Plan, t: Array, x: Array, y: Array, u: Array) -> Callable:
    """``plan.feedback`` from a table that gives the hedges u at the visited t, x and y."""
    solution: Any = plan.policy
    horizon = solution.model.horizon
    ruin_level = solution.model.ruin_level
    # A closed firm's hedge is 0, and must not leak into the first cell above the barrier.
    lowest = -np.inf if ruin_level is None else np.nextafter(ruin_level, np.inf)
    x_range = np.maximum(solution.x_range, lowest)
    x = x.clip(*x_range)
    low, centre, high = np.quantile(x, [0.1, 0.5, 0.9])
    width = high - low or 1.0

    def place(x: Array) -> Any:  # nodes are dense where the paths are, and reach far
        distance = x - centre
        return distance / (width + abs(distance))

    def phase(t: Any) -> Array:  # dates crowd towards the horizon, as changes do
        return 1 - np.maximum(1 - t / horizon, 0.0) ** (2 / 3)

    def hedges(phases: Array, y: Array, places: Array) -> Array:
        x = np.maximum(centre + width * places / (1 - abs(places)), lowest)
        dates = horizon * (1 - (1 - phases) ** 1.5)
        return np.array([plan.feedback(x, y[:, None], date) for date in dates])

    in_t = in_y = in_x = np.empty(0)
    survey = survey_of(solution)
    if survey:
        breaks = survey.calendar.breaks
        in_t = np.append(breaks - HAIR * horizon, breaks)  # a break is its own later side
        in_y = _sides(survey.y.steps, 1.0)
        in_x = _sides(survey.x.steps, width)
    axes = [
        _Axis((0.0, 1.0), 11, phase(in_t)),
        _Axis(solution.y_range, 9, in_y),
        _Axis(place(x_range), 33, place(in_x)),
    ]
    axes, table, error = _refined(hedges, axes, [phase(t), y, place(x)], u, _HEDGE_ERROR)
    _warn_if_rough("hedge", error)
    phases, prices, places = axes

    def feedback(x: Array, y: Array, t: float) -> Array:
        n, share = cells(phases.nodes, phase(t))
        now = table[n] + share * (table[n + 1] - table[n])
        points = prices.evened(y), places.evened(place(x))
        return plan.loops.bilinear(now[None], *points, prices.ends, places.ends)[0]

    return feedback


def _rate_table(plan: Plan, y: Array, u: Array) -> Callable:
    """``plan.rates`` from a table around the visited ``y`` and ``u``, and exact beyond it."""
    exact = plan.rates
    survey = plan.survey
    u_max = plan.model.u_max
    margin = max(np.ptp(y) / 2, 0.05)
    cheapest = y.min() - margin
    dearest = y.max() + margin
    most = min(1.5 * u.max(), u_max) or 1e-9  # an axis needs some length
    axes = [
        _Axis((cheapest, dearest), 65, _sides(survey.y.steps, 1.0)),
        _Axis((0.0, most), 65, _sides(survey.u.steps, u_max / 2)),
    ]

    def rates(y: Array, u: Array) -> Array:
        return np.swapaxes([exact(np.full(u.size, price), u) for price in y], 1, 2)

    axes, table, error = _refined(rates, axes, [y, u], np.transpose(exact(y, u)), _RATE_ERROR)
    if plan.equations.scaled_loss and (error > _RATE_ERROR or survey.u.all.size):
        return exact  # which costs little more
    _warn_if_rough("mean loss", error)
    prices, hedges = axes
    tables = np.moveaxis(table, 2, 0).copy()

    def tabulated(y: Array, u: Array) -> Array:
        if u.size != y.size:
            u = np.full(y.size, u)
        points = prices.evened(y), hedges.evened(u)
        found = plan.loops.bilinear(tables, *points, prices.ends, hedges.ends)
        if y.min() < cheapest or y.max() > dearest or u.max() > most:
            beyond = (y < cheapest) | (y > dearest) | (u > most)
            found[:, beyond] = exact(y[beyond], u[beyond])
        return found

    return tabulated


def _sides(steps: Array, unit: float) -> Array:
    return np.append(steps - HAIR * unit, steps + HAIR * unit)


def _refined(
    function: Callable, axes: list[_Axis], points: list[Array], truth: Array, tolerance: float
) -> tuple[list[_Axis], Array, float]:
    """Finer ``axes``, ``function`` on them, and its error against the ``truth`` at ``points``."""
    inside = tuple(at.clip(*axis.ends) for at, axis in zip(points, axes, strict=True))
    size = abs(truth).max(axis=0) + 1e-12

    def miss(nodes: list[Array], table: Array) -> float:
        return np.max(abs(interpn(nodes, table, inside) - truth).mean(axis=0) / size)

    while True:
        nodes = [axis.nodes for axis in axes]
        table = function(*nodes)
        error = miss(nodes, table)
        if error <= tolerance or table.size > _LARGEST:
            return axes, table, error
        # Double the nodes of the axes on which it would hurt most to halve them.
        harms = []
        for k, axis in enumerate(axes):
            fewer = nodes.copy()
            fewer[k] = axis.nodes[axis.halved]
            harms.append(miss(fewer, table.take(axis.halved, k)))
        much = min(max(harms), (error + max(harms)) / 2)
        axes = [a.doubled() if harm >= much else a for a, harm in zip(axes, harms, strict=True)]


def _warn_if_rough(name: str, error: float) -> None:
    if error > _TOO_ROUGH:
        warn_caller(f"the {name} is so rough that the simulation's table misses it by {error:.0%}")
