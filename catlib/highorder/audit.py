"""The check on the survey: what a level made of the model, against the model itself.

Two levels that share a wrong survey agree, so their difference cannot find a step that was missed.
This check uses no break and no scale of the survey. It draws *anchors* from the law of the
solution, and along each axis through them calls the methods at some thousands of points. Their
*defect* is what they differ by from the level's own interpolant. To first order a defect moves the
value by::

    E integral of  defect(f) + defect(b) V' + defect(sigma^2 / 2) V'' + defect(jumps)  dt

and at the horizon by the mean of defect(g). In the hedge only the minimum counts, and in the marks
only the integral. Each anchor counts by its absolute effect: a band that moves is missed on most
lines and overweighted on a few, and those would cancel. The weights are crude, so the result is
good to a small factor, which is enough to tell 1e-6 from 1e-2.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._support.arrays import TINY, Array, expand
from .._support.quadrature import Rule, gauss
from ..model.scanning import States, running_along
from .approximation import Approximation
from .elements import lagrange

#: The number of anchors, and of the dates that they share if no coefficient changes with time.
_ANCHORS = 32
_FEW_DATES = 4
#: The coefficients whose defects count, as indices into an audit's weights.
_COST, _DRIFT, _VARIANCE, _JUMPS = range(4)
#: Points on a line, so that a feature a thousandth of its length wide holds two or more.
_POINTS = 2048
#: The width in log z of the bands of the independent rule for the marks, which have two nodes.
_BAND = 0.002


class Findings(NamedTuple):
    """How far each axis moves the value at the start, and the anchors at which that was seen."""

    effects: dict[str, float]
    anchors: States

    @property
    def total(self) -> float:
        return sum(self.effects.values())

    @property
    def worst_axis(self) -> str:
        return max(self.effects, key=self.effects.__getitem__)


def audit(level: Approximation, size: float) -> Findings:
    """The effects of the defects of ``level``, relative to ``size``."""
    check = _Audit(level)
    effects = {
        "t": check.time(),
        "x": check.surplus(),
        "y": check.price(),
        "u": check.hedge(),
        "z": check.marks(),
        "ends": check.ends(),
    }
    return Findings({axis: effect / size for axis, effect in effects.items()}, check.anchors)


class _Audit:
    """One method for each axis. Arrays on lines are indexed [anchor, point]."""

    def __init__(self, level: Approximation) -> None:
        self._level = level
        self._scheme = level.scheme
        self._survey = level.survey
        self._model = level.model
        self._equations = level.survey.equations
        self._hamiltonian = level.scheme.hamiltonian
        self._last_discount = math.exp(-level.model.delta * level.model.horizon)
        self._layout = level.scheme.layout
        # A Latin hypercube of quantiles, with another seed than the survey's own anchors have.
        rng = np.random.default_rng(1)
        in_time, in_x, in_y = ((rng.permutation(_ANCHORS) + 0.5) / _ANCHORS for _ in range(3))
        if not self._hamiltonian.varying:  # each date costs a table, and few will do
            in_time = (np.floor(_FEW_DATES * in_time) + 0.5) / _FEW_DATES
        t = self._model.horizon * in_time
        later = np.searchsorted(self._scheme.times, t)

        masses = level.element_masses[later]
        alive = masses.sum(axis=1)
        #: For each anchor, the discounted years that it stands for, and the chance of each element.
        self._years = alive * np.exp(-self._model.delta * t) * self._model.horizon / _ANCHORS
        self._masses = masses / (alive[:, None] + TINY)
        self.anchors, self._rows = self._draw(t, in_x, in_y)
        self._lines = self.anchors.lines()

        #: What a unit of f, b, sigma^2 / 2 and the usual jumps adds to the rate of the value:
        #: [coefficient, anchor, node in x], and the same at the anchor's own x.
        self._weights = self._sensitivities(level.solved.values[later - 1])
        at_anchors = self._layout.x.interpolation(self.anchors.x)
        self._own_weights = (self._weights * at_anchors).sum(axis=-1, keepdims=True)

    def _draw(self, t: Array, in_x: Array, in_y: Array) -> tuple[States, Array]:
        """Anchors at these quantiles of the law, with the level's hedge; and their table rows."""
        edges = self._layout.x.edges
        below = np.pad(self._masses.cumsum(axis=1), [(0, 0), (1, 0)])
        x = np.array([np.interp(share, row, edges) for share, row in zip(in_x, below, strict=True)])
        x = np.clip(x, *self._survey.x_range)
        means, sds = self._survey.price_law(t)
        y = np.clip(means + sds * ndtri(in_y), *self._survey.y_range)
        rows = self._level.rows(x, y, t)
        u = self._scheme.controls.best(rows)
        median_mark = self._equations.jumps.cutoff(0, 0.5)
        return States(t, x, y, u, np.full(_ANCHORS, median_mark)), rows

    def _sensitivities(self, fields: Array) -> Array:
        """1, W', W'' and the size of the jump term, along x at each anchor's price and date."""
        hamiltonian = self._hamiltonian
        in_y = self._layout.y.interpolation(self.anchors.y)
        w = np.einsum("ay,ayx->ax", in_y, fields)
        ruin = in_y @ hamiltonian.usual_ruin
        jumps = np.abs(w @ hamiltonian.usual_jumps.T + ruin)
        slope = w @ hamiltonian.slope.T
        curvature = w @ hamiltonian.curvature.T
        return np.array([np.ones_like(w), slope, curvature, jumps])

    def time(self) -> float:
        """A step sees the coefficients at its ends and its middle, and a parabola between."""
        if not self._hamiltonian.varying:
            return 0.0
        times = self._scheme.times
        lengths = np.diff(times)
        # Through the means alone, a coefficient changes only as fast as a population does.
        count = _POINTS if self._equations.dated or self._equations.seasonal else _POINTS // 16
        t, widths = _dense_rule(times, count * lengths / times[-1])
        step = np.searchsorted(times[1:-1], t)
        places = np.array([0.0, 0.5, 1.0])
        stages = times[:-1, None] + lengths[:, None] * places
        stages = self._layout.calendar.inside(stages, self._scheme.stretches[:, None])
        seen = self._rate(self._along(t=stages.ravel())).reshape(-1, *stages.shape)
        parabola = lagrange(places, (t - times[step]) / lengths[step])
        defect = self._rate(self._along(t=t)) - (seen[:, step] * parabola).sum(axis=-1)
        return self._years @ np.abs(defect @ widths) / times[-1]

    def surplus(self) -> float:
        """Points go where the law is, and the law is taken as even within an element."""
        axis = self._layout.x
        last = self._level.element_masses[-1]
        occupied = np.sqrt(self._masses.mean(axis=0) + last)
        x, widths = _dense_rule(axis.edges, 2 * _POINTS * occupied / (occupied.sum() + TINY))
        element = np.searchsorted(axis.edges[1:-1], x)
        shares = widths / np.diff(axis.edges)[element]
        interpolation = axis.from_points(x)

        def effect(values: Array, seen: Array, weights: Array) -> Array:
            """Each anchor's sum of the defect over the points; ``weights`` is [anchor, element]."""
            weights = weights[:, element] * shares
            return np.vecdot(weights, values) - np.vecdot(weights @ interpolation, seen)

        on_line = self._along(x=x)
        on_mesh = self._along(x=axis.points)
        # The loss does not depend on x. Weights that are even within an element let a defect whose
        # signs alternate cancel, as it does in the solver.
        weights = axis.by_element(self._weights * axis.masses) / np.diff(axis.edges)
        weights *= self._masses * self._years[:, None]
        running = sum(map(effect, self._local(on_line), self._local(on_mesh), weights))
        at_horizon = np.tile(last / _ANCHORS, (_ANCHORS, 1))
        final = effect(self._terminal(on_line), self._terminal(on_mesh), at_horizon)
        return np.abs(running).sum() + np.abs(final).sum() * self._last_discount

    def price(self) -> float:
        """Points cover six deviations of the price, and are weighted by its law."""
        axis = self._layout.y
        dates = np.append(self.anchors.t, self._model.horizon)
        means, sds = self._survey.price_law(dates[:, None])
        reach = (means - 6 * sds).min(), (means + 6 * sds).max()
        low, high = np.clip(reach, axis.nodes[0], axis.nodes[-1])
        edges = np.union1d(np.clip(axis.edges, low, high), [low, high])
        y, widths = _dense_rule(edges, _POINTS * np.diff(edges) / (high - low))
        chances = widths * np.exp(-(((y - means) / sds) ** 2) / 2)
        chances /= chances.sum(axis=1, keepdims=True)
        interpolation = axis.from_points(y)

        def defect(function: Callable[[States], Array]) -> Array:
            seen = function(self._along(y=axis.points))
            return function(self._along(y=y)) - seen @ interpolation.T

        running = self._years @ np.abs(np.vecdot(defect(self._rate), chances[:-1]))
        final = np.abs(defect(self._terminal) @ chances[-1]).mean()
        return running + final * self._last_discount

    def hedge(self) -> float:
        """The minimum of the table, against that of the table corrected by its defect."""
        controls = self._scheme.controls
        if controls.values[0] == controls.values[-1]:
            return 0.0
        least, position = controls.minimise(self._rows)
        # The level's own choices are among the points, so that a sound table has no miss at all.
        u = np.append(np.linspace(0.0, self._model.u_max, _POINTS), controls.hedge(position))
        seen = self._rate(self._along(u=controls.values))
        true = self._rate(self._along(u=u))
        corrected = (self._rows - seen) @ controls.interpolation(u).T + true
        return float(self._years @ np.abs(corrected.min(axis=1) - least))

    def marks(self) -> float:
        """The level's rule for nu against a far finer one that knows no breaks."""
        equations = self._equations
        y, u = self._lines.y, self._lines.u
        if not equations.marks[0].size or (equations.scaled_loss and not equations.prices_may_jump):
            return 0.0
        rules = self._hamiltonian.jumps.marks, equations.jumps.rule(_BAND, equations.order)
        seen, true = (self._stake(y, u, rule)[:, 0] for rule in rules)
        effects = self._own_weights[_JUMPS, :, 0] * (true - seen) / (true + TINY)
        if not equations.compensated:  # then the mean loss is a drift
            z, rates = rules[1]
            losses = expand(equations.loss(y, z, u), y, z) @ rates
            missed = equations.mean_loss(y[:, 0], u[:, 0]) - losses
            effects += self._own_weights[_DRIFT, :, 0] * missed
        # A lasting rise of the log price by eta raises a quadratic cost by about 2 eta.
        seen, true = (rates @ equations.price_jump(z) for z, rates in rules)
        lasting = min(1 / self._model.kappa, self._model.horizon)
        in_price = 2 * abs(true - seen) * lasting * abs(self._level.mean_value())
        return self._years @ np.abs(effects) + in_price

    def ends(self) -> float:
        """The weight that reaches an end, times the error there of continuing W as a power."""
        axis = self._layout.x
        values = self._level.solved.values
        distances = np.abs(axis.nodes - self._survey.scales.centre)
        effect = 0.0
        for end in self._hamiltonian.exits:
            inner = axis.degree if end == 0 else -1 - axis.degree
            ratio = (distances[end] / distances[inner]) ** self._equations.growth[end]
            mismatch = values[..., end] - ratio * values[..., inner]
            effect += np.abs((self._level.laws[..., end] * mismatch).sum(axis=1)).max()
        return effect

    def _along(self, **axis: Array) -> States:
        """The lines through the anchors, with these points on one axis."""
        return self._lines._replace(**axis)

    def _local(self, lines: States) -> list[Array]:
        """f + F without the closed form, b and sigma^2 / 2."""
        equations = self._equations
        t, x, y, u, _ = lines
        # Off the line in time, the means of one date will do for all anchors.
        middle = self._level.crowd_at(self._model.horizon / 2)
        means = self._level.crowd_at if t.ndim == 1 and middle is not None else middle
        cost = running_along(equations, lines, means)
        if y.ndim == 1:
            cost = cost - self._survey.split_off(y, middle)
        found = cost, equations.drift(x, y, u), equations.volatility(x, y, u) ** 2 / 2
        return [expand(values, *lines) for values in found]

    def _rate(self, lines: States) -> Array:
        """The Hamiltonian on lines in t, y or u, with the derivatives of V as at the anchor."""
        equations = self._equations
        t, _, y, u, _ = lines
        rate = sum(map(np.multiply, self._own_weights, self._local(lines)), start=np.zeros(()))
        if not equations.marks[0].size and equations.compensated:
            return rate
        # The loss is slow to integrate, so it is followed through one typical anchor only.
        price = np.median(self.anchors.y)
        hedge = np.median(self.anchors.u)
        rule = self._hamiltonian.jumps.marks
        if t.ndim == 1:
            scarcities = [equations.log_scarcity(self._level.crowd_at(s)) for s in t]
            distinct, index = np.unique(scarcities, return_inverse=True)
            stake = self._stake(price + distinct, hedge, rule)[index] * equations.arrival_factor(t)
        else:
            y, u = (y, np.array(hedge)) if y.ndim == 1 else (np.array(price), u)
            stake = self._stake(y, u, rule)
            rate += self._own_weights[_DRIFT] * equations.net_income(y, u)
        return rate + self._own_weights[_JUMPS] * stake / (self._usual_stake + TINY)

    @property
    def _usual_stake(self) -> float:
        """The stake at which the weight of the jumps was measured, or a middling one."""
        hedges = np.array([self._hamiltonian.usual_hedge, self._equations.middling_hedge])
        return float(self._stake(self._model.theta, hedges, self._equations.marks).max())

    def _stake(self, y: Array | float, u: Array | float, rule: Rule) -> Array:
        """A stand-in for the jump term: the variance of the loss, tapered as the cost is."""
        equations = self._equations
        z, rates = rule
        if equations.scaled_loss and z.size > equations.marks[0].size:  # smooth in z: few will do
            z, rates = equations.marks
        y = np.asarray(y)[..., None]
        u = np.asarray(u)[..., None]
        losses = expand(equations.loss(y, z, u), y, z, u)
        taper = min(equations.growth[0], 2.0) - 2
        if taper:
            return losses**2 * (1 + losses / self._survey.scales.length) ** taper @ rates
        return losses**2 @ rates

    def _terminal(self, lines: States) -> Array:
        means = self._level.crowd_at(self._model.horizon)
        cost = self._equations.terminal(lines.x, lines.y, means)
        return expand(cost - self._survey.split_off(lines.y, means, terminal=True), *lines)


def _dense_rule(edges: Array, counts: Array) -> Rule:
    """About ``counts`` points between each two ``edges``, as two-point Gauss rules; 16 at least."""
    panels = np.maximum(np.ceil(counts / 2), 8).astype(int)
    spans = zip(edges, edges[1:], panels, strict=False)
    parts = [np.linspace(low, high, count, endpoint=False) for low, high, count in spans]
    return gauss(np.append(np.concatenate(parts), edges[-1]), 2)
