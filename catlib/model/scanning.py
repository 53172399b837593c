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

#: The share of its distance from the others' mean by which an anchor is moved, to see whether a
#: break moves with it.
_SHIFT = 1e-3
#: The most sharp points that a mesh can afford, where that is not as many as are found.
_MOST_SHARP = {"x": 12, "y": 12, "u": 40}
#: A break this near to a known place, in the unit of its axis, is at that place.
_SAME_PLACE = 1e-5


class States(NamedTuple):
    """Values of all five variables, which broadcast."""

    t: Array
    x: Array
    y: Array
    u: Array
    z: Array

    def lines(self, **along: Array) -> "States":
        """The lines [anchor, point] through these anchors, ``along`` the points of one variable."""
        return States(*(values[:, None] for values in self))._replace(**along)


class Axis(NamedTuple):
    """The variable ``name``, as ``origin + unit * function(place)`` for places between ``ends``.

    ``core`` is as for :func:`.find_breaks`, and ``known`` are values at which a break is likely.
    """

    name: str
    ends: Interval
    function: str = "positive"  # a NumPy function, by name; this one is the identity
    origin: float = 0.0
    unit: float = 1.0
    core: Interval | None = None
    known: tuple[float, ...] = ()

    def variable(self, places: Array) -> Array:
        return self.origin + self.unit * getattr(np, self.function)(places)

    def snapped(self, places: Array) -> Array:
        values = self.variable(places)
        for value in self.known:
            values = np.where(np.abs(values - value) < _SAME_PLACE * self.unit, value, values)
        return np.unique(values)


def scan(equations: Equations, axis: Axis, anchors: States, less_surge: bool = False) -> Breaks:
    """The breaks along ``axis``; with ``less_surge``, of the costs without the surge cost."""

    def profile(anchors: States, places: Array) -> Array:
        lines = anchors.lines(**{axis.name: axis.variable(places)})
        fields = map(np.atleast_2d, _fields(equations, axis.name, lines, less_surge))
        # A mixture over the anchors breaks wherever one line does, and is far cheaper to search.
        # Unequal weights keep the steps of two lines from cancelling.
        weights = np.sqrt(np.arange(1.0, anchors.t.size + 1))
        rows = (weights @ field if len(field) > 1 else field[0] for field in fields)
        return np.array([expand(row, places) for row in rows])

    # Each variable moves by another share, so that no break in x - y, say, stays in place.
    shifts = (_SHIFT * math.sqrt(k) * (v.mean() - v) for k, v in enumerate(anchors, 1))
    shifted = States(*(values + shift for values, shift in zip(anchors, shifts, strict=True)))
    # The scans in x and z span many scales. A cost takes one date at a time, which is slow.
    points = {"x": 2 * SCAN, "z": 4 * SCAN, "t": SCAN // 2 if equations.dated else SCAN}
    found = find_breaks(
        partial(profile, anchors),
        axis.ends,
        shifted=partial(profile, shifted),
        core=axis.core,
        panels=math.ceil(np.ptp(axis.ends)),  # no mesh is coarser than one unit of place
        most=_MOST_SHARP.get(axis.name, MOST_PEAKS),
        scan=points.get(axis.name, SCAN),
    )
    return found.mapped(axis.snapped)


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
        return np.transpose([at(date, x[:, 0], y[:, 0], u[:, 0]) for date in t])
    rows = ([a[n] if a.ndim == 2 else a for a in (x, y, u)] for n in range(len(t)))
    return np.array([at(date, *state) for date, state in zip(t[:, 0], rows, strict=True)])


def _fields(equations: Equations, name: str, lines: States, less_surge: bool) -> list[Array]:
    """Each method that takes the variable ``name``, on ``lines``."""
    model, means, (t, x, y, u, z) = equations.model, equations.typical_means, lines
    fields = {}
    if name in "txyu":
        fields["running"] = running_along(equations, lines, means)
    if name in "xy":
        fields["terminal"] = equations.terminal(x, y, means)
    if name in "xy" and equations.closes:
        fields["ruin"] = equations.cost_at_ruin(x, y)
    if name in "xyu":
        fields |= {"drift": equations.drift(x, y, u), "volatility": equations.volatility(x, y, u)}
    if name in "xyu" and means is not None:
        fields |= {f"mean {key}": a for key, a in equations.aggregates(x, y, u).items()}
    if name in "yuz":
        fields["loss"] = equations.loss(y, z, u)
    if name in "yu" and "loss_income" in equations.replaced:  # it may be slow, so on one line only
        state = (y, u[:1]) if name == "y" else (y[:1], u)
        factor = 0.0 if model.pricing == "fixed" else 1.0
        fields["income"] = equations.net_income(*state, factor=factor)
    if name == "z":
        fields["price jump"] = equations.price_jump(z)
    if name == "t":
        fields["season"] = equations.arrival_factor(t)

    if less_surge:
        crowd = 0.0 if means is None else means["surge"]
        surges = {
            "running": ou.surge_cost(model, y, crowd),
            "terminal": ou.surge_cost(model, y, crowd, terminal=True),
            "mean surge": ou.surge(model, y),
        }
        # What is left may be mere rounding, which must not be measured against itself.
        size = sum(ou.surge_cost(model, model.theta + 0.1, crowd, end) for end in (False, True))
        for key in surges.keys() & fields.keys():
            fields[key] = fields[key] - surges[key] + (0.1 if key == "mean surge" else size)
    return list(fields.values())
