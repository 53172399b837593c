"""The search of a model's methods along one axis, with the other variables held at anchors."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, Interval, expand
from . import ou
from .breaks import MOST_PEAKS, SCAN, Breaks, find_breaks
from .equations import Equations
from .model import Means

#: To see whether a break moves, each anchor is shifted by this share of its way to their mean. Each
#: variable has another share, so that no break in x - y, say, stays in place.
_SHIFTS = 1e-3 * np.sqrt([[1], [2], [3], [4], [5]])
_SHIFT_OF_MEANS = 1e-3
#: A break this near to a known place, in the unit of its axis, is at that place.
_SAME_PLACE = 1e-5
#: A rise of the log price, and so about the surge, that stands for an ordinary one.
_SOME_SURGE = 0.1


class States(NamedTuple):
    """Values of all five variables, which broadcast."""

    t: Array
    x: Array
    y: Array
    u: Array
    z: Array

    def lines(self, **along: Array) -> "States":
        """The lines [anchor, point] through these anchors, ``along`` the points of one variable."""
        columns = {name: values[:, None] for name, values in self._asdict().items()}
        return States(**columns | along)


class Axis(NamedTuple):
    """The variable ``name``, as ``origin + unit * function(place)`` for places between ``ends``."""

    name: str
    ends: Interval = (0.0, 1.0)
    function: np.ufunc = np.positive
    origin: float = 0.0
    unit: float = 1.0
    #: Values at which a break is likely.
    known: tuple[float, ...] = ()
    #: The rest are passed to :func:`.find_breaks`.
    core: Interval | None = None
    most: int = MOST_PEAKS
    scan: int = SCAN

    def variable(self, places: Array) -> Array:
        return self.origin + self.unit * self.function(places)

    def snapped(self, places: Array) -> Array:
        """The variable at ``places``, or a known value that is as good as the same."""
        values = self.variable(places)
        for known in self.known:
            values[np.abs(values - known) < _SAME_PLACE * self.unit] = known
        return np.unique(values)


def scan(equations: Equations, axis: Axis, anchors: Array, less_surge: bool = False) -> Breaks:
    """The breaks along ``axis``; with ``less_surge``, of the costs without the surge cost.

    ``anchors`` has a row for each variable of :class:`States`.
    """
    # A mixture over the anchors breaks wherever one line does, and is far cheaper to search.
    # Unequal weights keep the steps of two lines from cancelling.
    weights = np.sqrt(1 + np.arange(anchors.shape[1]))

    def profile(anchors: Array, means: Means | None, places: Array) -> Array:
        lines = States(*anchors).lines(**{axis.name: axis.variable(places)})
        methods = _methods(equations, axis.name, lines, means)
        if less_surge:
            _take_out_surge(equations, methods, lines.y, means)
        rows = np.empty((len(methods), places.size))
        for row, values in zip(rows, map(np.atleast_2d, methods.values()), strict=True):
            row[:] = weights @ values if len(values) > 1 else values
        return rows

    means = equations.typical_means
    shifted_means = means and {name: (1 - _SHIFT_OF_MEANS) * means[name] for name in means}
    shifted_anchors = anchors + _SHIFTS * (anchors.mean(axis=1, keepdims=True) - anchors)
    sharp, steps, knots, *moves = find_breaks(
        partial(profile, anchors, means),
        axis.ends,
        shifted=partial(profile, shifted_anchors, shifted_means),
        core=axis.core,
        panels=math.ceil(np.ptp(axis.ends)),  # no mesh is coarser than one unit of place
        most=axis.most,
        scan=axis.scan,
    )
    return Breaks(axis.snapped(sharp), axis.snapped(steps), axis.snapped(knots), *moves)


def running_along(
    equations: Equations, lines: States, means: Callable[[float], Means | None] | Means | None
) -> Array:
    """f + F on ``lines``, against ``means``, which may be a function of the date."""
    t, x, y, u, _ = lines
    if not equations.dated and not callable(means):
        return equations.running(0.0, x, y, u, means)

    def at(date: float, x: Array, y: Array, u: Array) -> Array:  # a cost takes one date at a time
        own = means(date) if callable(means) else means
        return expand(equations.running(date, x, y, u, own), x, y, u)

    if t.ndim == 1:  # the lines run in time
        return np.hstack([at(date, x, y, u) for date in t])
    # Each line has its own date, and its own value of the variables along which it does not run.
    by_line = (np.broadcast_to(values, (t.size, values.shape[-1])) for values in (x, y, u))
    return np.array(list(map(at, t.ravel(), *by_line)))


def _methods(
    equations: Equations, name: str, lines: States, means: Means | None
) -> dict[str, Array]:
    """Each method that takes the variable ``name``, on ``lines``."""
    t, x, y, u, z = lines
    found = {}
    if name in "txyu":
        found["running"] = running_along(equations, lines, means)
    if name in "xy":
        found["terminal"] = equations.terminal(x, y, means)
        if equations.closes:
            found["ruin"] = equations.cost_at_ruin(x, y)
    if name in "xyu":
        found["drift"] = equations.drift(x, y, u)
        found["volatility"] = equations.volatility(x, y, u)
        if means is not None:
            for key, values in equations.aggregates(x, y, u).items():
                found[f"mean {key}"] = values
    if name in "yuz":
        found["loss"] = equations.loss(y, z, u)
    if name in "yu" and equations.own_income:  # it may be slow, so on one line only
        state = (y, u[:1]) if name == "y" else (y[:1], u)
        factor = 0.0 if equations.model.pricing == "fixed" else 1.0
        found["income"] = equations.net_income(*state, factor)
    if name == "z":
        found["price jump"] = equations.price_jump(z)
    if name == "t":
        found["season"] = equations.arrival_factor(t)
    return found


def _take_out_surge(
    equations: Equations, methods: dict[str, Array], y: Array, means: Means | None
) -> None:
    """Subtract from ``methods`` what the closed form of :mod:`.ou` accounts for.

    What is left may be mere rounding, which must not be measured against itself. So a constant of
    the size that was taken out is put in its place.
    """
    model = equations.model
    cost = partial(ou.surge_cost, model, crowd=0.0 if means is None else means["surge"])
    size = cost(model.theta + _SOME_SURGE) + cost(model.theta + _SOME_SURGE, terminal=True)
    methods["running"] = methods["running"] - cost(y) + size
    methods["terminal"] = methods["terminal"] - cost(y, terminal=True) + size
    if means is not None:
        methods["mean surge"] = methods["mean surge"] - ou.surge(model, y) + _SOME_SURGE
