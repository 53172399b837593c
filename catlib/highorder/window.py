"""A survey of the model: the states that matter, its length scales, and where it bends.

Everything here is measured on the model's own methods, once, before any level is solved.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._support.arrays import Array, Interval
from .._support.errors import real
from .._support.quadrature import bends
from ..model import ou
from ..model.equations import Equations

_NO_BENDS = np.empty(0)


@dataclasses.dataclass(frozen=True)
class Window:
    """What the survey found.

    ``x`` and ``y`` are the ranges in which a solution may be read, and ``length`` is the scale of
    surplus. Over the horizon, diffusion smooths a kink over the distance ``spread``, and the drift
    carries it by ``travel`` to the left (negative: to the right); interest multiplies distances by
    ``compounding``. ``closed_form`` says that the surge value of :mod:`catlib.ou` is split off.
    """

    x: Interval
    y: Interval
    length: float
    spread: float
    travel: Interval
    compounding: float
    price_jumps: Interval
    bends_x: Array
    bends_y: Array
    bends_t: Array
    bends_z: Array
    closed_form: bool

    @property
    def finest(self) -> float:
        """The width of the elements beside a bend in surplus."""
        return max(self.spread / 4, max(map(abs, self.travel)) / 16, self.length / 200)


def window(
    equations: Equations, x_range: Interval | None = None, y_range: Interval | None = None
) -> Window:
    """The range that the state reaches with any noticeable weight, widened to the ones given."""
    model, jumps, horizon = equations.model, equations.jumps, equations.model.horizon
    y = _hull("y_range", ou.reach(equations, 3.5, least=0.75), y_range)

    # Drift, volatility and losses are taken at the critical surplus, before any hedge.
    here = model.x_crit, model.theta, 0.0
    drift, spread = float(equations.drift(*here)), abs(float(equations.volatility(*here)))
    spread *= math.sqrt(horizon)
    far = model.x_crit + 1e3 * equations.unit * np.array([-1.0, 1.0])
    interest = np.diff(equations.drift(far, *here[1:]) * np.ones(2))[0] / np.ptp(far)
    compounding = math.exp(np.clip(interest * horizon, 0.0, 30.0))

    (z, rates), price = equations.marks, max(model.theta, model.y0)
    sized = z >= jumps.cutoff(0, 1.0)  # under infinite activity, not the marks that never stop
    marks = np.append([jumps.cutoff(0, 0.01), jumps.cutoff(equations.order, 1e-3)], z[sized])
    losses = equations.loss(price, marks, 0.0) * np.ones(marks.size) * (z.size > 0)
    (rare, ruinous), income = losses[:2], float(rates[sized] @ losses[2:])

    gap = abs(model.x0 - model.x_crit) + model.x0_sd
    length = float(max(gap, spread, abs(drift) * horizon, income * horizon, rare)) or 1.0
    right = 12 * length * compounding
    left = float(np.clip(ruinous * compounding, right, 50 * right))
    x = _hull("x_range", (model.x_crit - left, model.x_crit + right), x_range)

    # Between catastrophes the compensator is a drift; after about three, it has averaged out.
    calm = min(horizon, 3 / rates[sized].sum()) if z.size else 0.0
    travel = drift * horizon, drift * horizon + income * calm
    eta = equations.price_jumps[rates * horizon > 1e-9]
    jumped = float(eta.min(initial=0.0)), float(eta.max(initial=0.0))
    kinks = np.array([model.x_crit]), _NO_BENDS, _NO_BENDS, _NO_BENDS
    view = Window(x, y, length, spread, travel, compounding, jumped, *kinks, closed_form=True)
    return _with_bends(equations, view) if equations.overrides else view


def _with_bends(equations: Equations, view: Window) -> Window:
    """Search the methods of a subclass along each axis, at a few values of the other arguments."""
    model, means, horizon = equations.model, equations.typical_means, equations.model.horizon
    crowd = 0.0 if means is None else means.get("surge", math.nan)
    some_x = (model.x_crit + view.length * np.array([-2.1, -0.4, 0.3, 1.7]))[:, None, None]
    some_u = model.u_max * np.array([0.0, 0.4])[:, None]
    dates = horizon * np.array([0.37, 0.01, 0.99] if equations.timed else [0.37])

    def rows(*fields: Array) -> Array:
        together = np.broadcast_arrays(*fields)
        return np.reshape(together, (-1, together[0].shape[-1]))

    def fields(x: Array, y: Array, closed_form: bool = False) -> list[Array]:
        running = ou.surge_cost(model, y, crowd) if closed_form else 0.0
        final = ou.surge_cost(model, y, crowd, terminal=True) if closed_form else 0.0
        found = [equations.running(t, x, y, some_u, means) - running for t in dates]
        found += [equations.terminal(x, y, means) - final, 0 * x * y * some_u]
        found += [equations.drift(x, y, some_u), equations.volatility(x, y, some_u)]
        averaged = {} if means is None else equations.aggregates(x, y, some_u)
        if closed_form and means is not None:
            averaged["surge"] = averaged["surge"] - ou.surge(model, y)
        return [*found, *averaged.values()]

    def along_y(closed_form: bool) -> Array:
        def function(y: Array) -> Array:
            return rows(*fields(some_x, y, closed_form))

        def losses(z: float, y: Array) -> Array:
            return rows(equations.loss(y, z, some_u), y)

        edges = np.linspace(view.y[0] - 0.113, view.y[1] + 0.1, 14)  # so that none is at theta
        # A bend as faint as the knot of a user's cubic spline is not worth the elements.
        found = bends(function, edges, 0.05, 0.01 * np.abs(function(edges)).max(), faint=2e-7)
        # A bend of the loss that moves with the mark is averaged away; one that stays is not.
        first, second = (
            bends(partial(losses, z), edges, 0.05)
            for z in equations.jumps.cutoff(0, 0.1) * np.array([0.77, 1.0])
        )
        fixed = [b for b in first if abs(second - b).min(initial=1.0) < 1e-3]
        return np.union1d(found, [b for b in fixed if abs(found - b).min(initial=1.0) > 0.05])

    # The closed form is split off if that leaves something smooth in y.
    closed_form = not (equations.price_jumps.any() or math.isnan(crowd) or along_y(True).size)
    bends_y = _NO_BENDS if closed_form else along_y(False)

    reach = np.arcsinh((np.array(view.x) - model.x_crit) / view.length)
    edges = np.union1d(
        model.x_crit + view.length * np.sinh(np.linspace(reach[0], reach[1], 30)), model.x_crit
    )
    found = bends(lambda x: rows(*fields(x, np.array(model.theta + 0.01))), edges, view.finest)
    bends_x = np.union1d(found[abs(found - model.x_crit) > 1e-3 * view.finest], model.x_crit)

    def in_time(t: Array) -> Array:
        costs = [equations.running(s, some_x, model.theta + 0.1, some_u, means) for s in t]
        return rows(np.stack([cost + 0 * some_x * some_u for cost in costs], axis=-1))

    bends_t = _NO_BENDS
    if equations.timed or (means is not None and "coupling" in equations.overrides):
        edges = horizon * np.linspace(0, 1, 8) ** 1.1
        bends_t = bends(in_time, edges, horizon / 200)
        bends_t = bends_t[abs(bends_t / horizon - 0.5) < 0.495]

    bends_z = _NO_BENDS
    if equations.marks[0].size and equations.jumps.atoms is None:
        bends_z = np.exp(_bends_in_marks(equations, rows))
    return dataclasses.replace(
        view,
        bends_x=bends_x,
        bends_y=bends_y,
        bends_t=bends_t,
        bends_z=bends_z,
        closed_form=closed_form,
    )


def _bends_in_marks(equations: Equations, rows: Callable[..., Array]) -> Array:
    """The logarithms of the marks at which the unhedged loss or the price jump bends."""

    def function(logs: Array) -> Array:
        z = np.exp(logs)
        return rows(equations.loss(equations.model.theta, z, 0.0), equations.price_jump(z), z)

    logs = np.log(equations.marks[0])
    return bends(function, np.linspace(logs[0], logs[-1], 60), 0.02)


def _hull(name: str, own: Interval, asked: Interval | None) -> Interval:
    if asked is None:
        return own
    if np.shape(asked) != (2,) or not real(name, asked[0]) <= real(name, asked[1]):
        raise ValueError(f"{name} must be a pair (low, high), not {asked!r}")
    return min(own[0], float(asked[0])), max(own[1], float(asked[1]))
