"""The generator and the cost on a layout, split into a linear part and what the hedge moves.

Whatever depends on x alone, or on y alone, goes into the linear operators ``along_x`` and
``along_y``, which are integrated exactly. So do the jumps, drift and variance at a typical price
and hedge. What is left is small, and is tabulated for every hedge by two matrix products::

    features[y, k, x] = the k-th operator applied to W: 1, W'', W' and the jump matrices
    table[y, x, u]    = sum over k of features[y, k, x] mix[y, k, u]

A coefficient that depends on x together with y or u fits neither, and is multiplied out in full.
"""

import dataclasses

import numpy as np

from .._support.arrays import Array, Interval
from ..model import Means, ou
from ..model.equations import Equations
from .controls import Controls
from .elements import lagrange
from .jump_operator import JumpOperator, interpolation_nodes
from .layout import Layout
from .window import Window

_ONE, _BEND, _SLOPE = range(3)  # the first features; the jump matrices follow
_STRIPS = 4


@dataclasses.dataclass(frozen=True)
class Terms:
    """The coefficients at one date: ``mix``, and pairs of a feature and its full coefficient."""

    mix: Array
    full: list[tuple[int, Array]]


class Hamiltonian:
    """The equation's coefficients, for any scarcity whose logarithm is within ``scarcities``."""

    def __init__(
        self,
        equations: Equations,
        view: Window,
        plan: Layout,
        controls: Controls,
        scarcities: Interval = (0.0, 0.0),
    ) -> None:
        self._equations, self._view, self._plan = equations, view, plan
        model, x, y, u = equations.model, plan.x.nodes, plan.y.nodes, controls.values
        #: The states at which coefficients are evaluated; they broadcast to [y, x, u].
        self.states = plan.x.points[:, None], plan.y.points[:, None, None], u
        self._scarcities = interpolation_nodes(*scarcities, plan.loss_step)
        self._running = None if equations.timed else self._split(equations.running(0, *self.states))
        shape, row = (y.size, x.size, u.size), int(np.abs(y - model.theta).argmin())
        drift = self.on_nodes(equations.drift(*self.states))
        variance = self.on_nodes(equations.volatility(*self.states) ** 2 / 2)
        slope, bend = self._surplus_derivatives(np.broadcast_to(drift, shape)[row, :, 0])

        prices = y + self._scarcities[:, None]
        jumps = JumpOperator(equations, view, plan, (slope, bend), prices, u)
        operators = np.concatenate([[0 * slope, bend, slope], jumps.matrices])
        # mix is indexed [eta, scarcity, y, u, feature] while it is being filled.
        mix = np.concatenate([np.zeros((*jumps.drift.shape, 3)), jumps.mix], axis=-1)
        mix[..., _SLOPE] = jumps.drift
        mix[0, ..., _SLOPE] += equations.net_income(prices[..., None], u)

        by_hedge = mix[:, len(prices) // 2, row].sum(axis=0)
        column = self._typical_hedge(by_hedge, operators, row)
        typical, usual_drift = by_hedge[column], np.broadcast_to(drift, shape)[row, :, column]
        # What is stepped explicitly must not be much larger than the diffusion that damps it.
        least = variance.max(axis=(0, 2)) / 2.5
        usual_variance = np.maximum(np.broadcast_to(variance, shape)[row, :, column], least)
        mix[0] -= typical
        self.along_x = usual_drift[:, None] * slope + usual_variance[:, None] * bend
        self.along_x += np.tensordot(typical, operators, 1) - model.delta * np.eye(x.size)

        self._full: list[tuple[int, Array]] = []
        for feature, own, usual in (_SLOPE, drift, usual_drift), (_BEND, variance, usual_variance):
            shared, full = self._separate(own - usual[:, None], own)
            mix[0, ..., feature] += shared
            self._full += [(feature, rest) for rest in full]
        self._mix = mix.transpose(1, 2, 0, 4, 3).reshape(len(prices), y.size, -1, u.size).copy()

        # A loss moves surplus to the left only, so the matrices are nearly triangular. They are
        # kept as a few strips of rows, each cut off where its entries end; W'' only if needed.
        needed = mix[..., _BEND].any() or _BEND in dict(self._full)
        self._first, self._rank, self._strips = _BEND if needed else _SLOPE, len(operators), []
        for rows in np.array_split(np.arange(x.size), _STRIPS):
            strip = operators[self._first :, rows]
            width = np.flatnonzero(strip.any(axis=(0, 1)))[-1] + 1
            self._strips.append((slice(rows[0], rows[-1] + 1), width, strip[..., :width].copy()))

        self.along_y, self._shifts = self._price_operators(jumps)

        #: Whether the terms change with time, other than through the source.
        self.varying = equations.timed or (
            equations.coupled and bool({"coupling", "scarcity"} & equations.overrides)
        )
        self._constant_terms = None if self.varying else self._terms(0.0, None)

    def on_nodes(self, values: Array) -> Array:
        """A coefficient on the nodes, with three axes, from its values at :attr:`states`."""
        values = values.reshape((1,) * (3 - values.ndim) + values.shape)
        return self._plan.y.gather(self._plan.x.gather(values, 1), 0)

    def source(self, t: float, means: Means | None) -> Array:
        """The cost per year at the smallest hedge, less what the closed form accounts for."""
        equations, (x, y, u) = self._equations, self.states
        if self._running is None:
            return self._less_closed_form(equations.running(t, x, y, u[:1], means), means, False)
        coupling = np.zeros(()) if means is None else equations.coupling(t, x, y, u[:1], means)
        return self._running[0] + self._less_closed_form(coupling, means, False)

    def terminal(self, means: Means | None) -> Array:
        """W at the horizon."""
        return self._less_closed_form(
            self._equations.terminal(*self.states[:2], means), means, True
        )

    def terms(self, t: float, means: Means | None) -> Terms:
        """The coefficients of the table at the date t."""
        return self._constant_terms or self._terms(t, means)

    def table(self, w: Array, terms: Terms) -> Array:
        """What each hedge adds to the rate of change of W, indexed [y, x, u]."""
        features = np.zeros((len(w), self._rank, w.shape[1]))
        by_operator = features.transpose(1, 0, 2)[self._first :]
        for rows, width, strip in self._strips:
            np.matmul(w[:, :width], strip.transpose(0, 2, 1), out=by_operator[..., rows])
        if self._shifts is not None:
            features = (self._shifts @ features.reshape(len(w), -1)).reshape(len(w), -1, w.shape[1])
        features[:, _ONE] = 1.0
        table = features.transpose(0, 2, 1) @ terms.mix
        for feature, coefficient in terms.full:
            table += features[:, feature, :, None] * coefficient
        return table

    def transposed(self, table: Array, terms: Terms) -> Array:
        """The transpose of the linear part of :meth:`table`, applied to weights on its entries."""
        features = terms.mix @ table.transpose(0, 2, 1)
        for feature, coefficient in terms.full:
            features[:, feature] += np.einsum("yxu,yxu->yx", table, coefficient)
        if self._shifts is not None:
            features = self._shifts.T @ features.reshape(len(self._shifts), -1)
        features = features.reshape(len(table), self._rank, -1)[:, self._first :]
        weights = np.zeros(table.shape[:2])
        for rows, width, strip in self._strips:
            flat = features[..., rows].reshape(len(table), -1)
            weights[:, :width] += flat @ strip.reshape(-1, width)
        return weights

    def _typical_hedge(self, by_hedge: Array, operators: Array, row: int) -> int:
        """The index of the best hedge at the first bend, if W were the cost of standing still.

        Any choice is correct. The nearer it is to the optimum, the longer the time steps can be.
        """
        model, means, x = (
            self._equations.model,
            self._equations.typical_means,
            self._view.bends_x[0],
        )
        w = (self.terminal(means) + model.horizon / 4 * self.source(0.0, means))[row]
        rates = by_hedge @ (operators[:, np.searchsorted(self._plan.x.nodes, x)] @ w)
        return int(
            (rates + self._equations.running(0.0, x, model.theta, self.states[2], means)).argmin()
        )

    def _terms(self, t: float, means: Means | None) -> Terms:
        equations = self._equations
        costs = [self._running or self._split(equations.running(t, *self.states))]
        if means is not None:
            costs.append(self._split(equations.coupling(t, *self.states, means)))
        weights = lagrange(self._scarcities, equations.log_scarcity(means))
        mix = (weights @ self._mix.reshape(weights.size, -1)).reshape(self._mix.shape[1:])
        mix[:, _ONE] = sum(shared for _, shared, _ in costs)
        return Terms(mix, self._full + [(_ONE, rest) for *_, full in costs for rest in full])

    def _split(self, cost: Array) -> tuple[Array, Array, list[Array]]:
        """A cost at the smallest hedge, and what a larger one adds, as :meth:`_separate` has it."""
        cost = self.on_nodes(cost)
        return cost[..., 0], *self._separate(cost - cost[..., :1], cost)

    def _separate(self, rest: Array, whole: Array) -> tuple[Array, list[Array]]:
        """The part of ``rest`` that all x share, [y, u], and any remainder beyond rounding."""
        # The shared part is read where the coefficient is smallest, and so is rounded least.
        sizes = np.abs(whole).max(axis=(0, 2))
        shared = rest[:, sizes.argmin() if sizes.size > 1 else 0]
        remainder = rest - shared[:, None]
        if (np.abs(remainder).max(axis=(0, 2)) <= 1e-14 * sizes).all():
            return shared, []
        shape = self._plan.y.nodes.size, self._plan.x.nodes.size, self.states[2].size
        return shared, [np.broadcast_to(remainder, shape).copy()]

    def _less_closed_form(self, cost: Array, means: Means | None, terminal: bool) -> Array:
        plan, field = self._plan, self.on_nodes(cost)[..., 0]
        if self._view.closed_form:
            crowd = 0.0 if means is None else means["surge"]
            field = (
                field - ou.surge_cost(self._equations.model, plan.y.nodes, crowd, terminal)[:, None]
            )
        return np.broadcast_to(field, (plan.y.nodes.size, plan.x.nodes.size))

    def _price_operators(self, jumps: JumpOperator) -> tuple[Array, Array | None]:
        """The generator of Y, and if prices jump the stacked matrices that shift W by each eta."""
        equations, axis, y = self._equations, self._plan.y, self._plan.y.nodes
        model, (slope, bend) = equations.model, axis.derivatives(self._plan.open_ends)
        pull = model.kappa * (model.theta - y)
        along_y = pull[:, None] * slope + model.sigma_i**2 / 2 * bend
        if jumps.etas.size == 1:
            return along_y, None
        landing = y + jumps.etas[:, None]
        inside = np.clip(landing, y[0], y[-1])
        shifts = np.array([axis.interpolation(points) for points in inside])
        # Past an end W goes on as a line if reversion outruns the jumps, and else stays level.
        lift = equations.price_diffusion(equations.marks)[0]
        if np.abs(pull[[0, -1]]).min() > 2 * abs(lift):
            shifts += (landing - inside)[..., None] * slope[np.where(landing > inside, -1, 0)]
        # The rule's first node has the variance of all smaller marks, but not their mean.
        missing = lift - equations.marks[1] @ equations.price_jumps
        along_y += np.tensordot(jumps.arrivals, shifts, 1) + missing * slope
        return along_y, shifts.transpose(1, 0, 2).reshape(-1, y.size)

    def _surplus_derivatives(self, drift: Array) -> tuple[Array, Array]:
        """Where the drift leaves the mesh, W continues as the power with which the cost grows."""
        slope, bend = self._plan.x.derivatives()
        distances = self._plan.x.nodes - self._equations.model.x_crit
        for end, power in zip((0, -1), self._equations.growth, strict=True):
            if drift[end] * distances[end] > 0:
                slope[end] = 0.0
                slope[end, end] = power / distances[end]
        return slope, bend
