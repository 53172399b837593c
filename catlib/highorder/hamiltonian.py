"""The generator and the cost on a layout, split into a linear part and what the hedge moves.

Whatever depends on x alone, or on y alone, goes into the linear operators ``along_x`` and
``along_y``, which are integrated exactly. So do the jumps, drift and variance at a *usual* price,
hedge and season. What is left is small, and is tabulated for every hedge by two matrix products::

    features[y, x, k] = the k-th operator applied to W: 1, W'', W' and the jump matrices
    table[y, x, u]    = sum over k of features[y, x, k] mix[y, k, u]

A coefficient that depends on x together with y or u fits neither, and is multiplied out in full.
The table is on the *points* of the axes, which have both sides of a step, and W on their nodes.
The split changes no solution. The nearer the usual is to the truth, the longer the steps can be.
"""

from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, Interval
from ..model import Means
from ..model.survey import Survey
from .barrier import Barrier
from .controls import Controls
from .elements import lagrange, to_nodes
from .features import CURVATURE, FIRST_JUMP, LEAK, ONE, SLOPE, Features
from .jump_operator import JumpOperator, interpolation_nodes
from .layout import Layout
from .price import price_operators

#: Explicit diffusion is stable while it is at most this many times the implicit one that damps it.
_MOST_EXPLICIT = 2.5
_ROUNDING = 1e-14


class Terms(NamedTuple):
    """The coefficients at one date."""

    mix: Array
    #: Pairs of a feature and its full coefficient [y, x, u].
    full: list[tuple[int, Array]]
    #: The part of the price jumps that is not in ``along_y``, as a matrix along y; mostly None.
    in_y: Array | None


class _Cost(NamedTuple):
    """A cost at the smallest hedge [y, x], and what a larger one adds: [y, u], and in full."""

    base: Array
    shared: Array
    full: list[Array]


class Hamiltonian:
    """The equation's coefficients, for any scarcity whose logarithm is within ``scarcities``."""

    def __init__(
        self, survey: Survey, layout: Layout, controls: Controls, scarcities: Interval = (0.0, 0.0)
    ) -> None:
        self._survey, self._layout, self._equations = survey, layout, survey.equations
        equations, y, u = survey.equations, layout.y.points, controls.values
        #: The states at which coefficients are evaluated; they broadcast to [y, x, u].
        self.states = layout.x.points[:, None], layout.y.points[:, None, None], u
        self.shape = y.size, layout.x.points.size, u.size
        self._usual_row = int(np.abs(layout.y.nodes - survey.model.theta).argmin())
        self._scarcities = interpolation_nodes(*scarcities, layout.loss_step)
        #: The usual arrival factor of each stretch: its mean, rounded so that equal ones are.
        self.usual_factors = survey.arrival_factors(layout.calendar.edges).round(6)
        self._running = None if equations.timed else self._split(equations.running(0, *self.states))

        drift = np.array(equations.drift(*self.states), ndmin=3)
        variance = np.array(equations.volatility(*self.states) ** 2 / 2, ndmin=3)
        self.slope, self.curvature = self._derivatives(drift, variance)
        prices = y + self._scarcities[:, None]
        self.jumps = JumpOperator(survey, layout, (self.slope, self.curvature), prices, u)
        self._price = price_operators(equations, layout, self.jumps)
        self._mixes = self._mix_catastrophes(prices)
        self.barrier = self._find_barrier(drift, variance) if equations.closes else None
        #: Whether the first node holds the cost at ruin, and no living firm.
        self.pinned = self.barrier is not None and self.barrier.pinned

        operators, offsets = self._stack_operators()
        self._choose_usual(operators, offsets, drift, variance)
        self._features = Features(operators, self._used_features(), offsets, self._price.shifts)
        #: Whether the terms change with time, other than through the source.
        self.varying = any(
            [equations.timed, equations.seasonal, equations.own_coupling, equations.scarce]
        )
        self._constant_terms = None if self.varying else self._terms(0.0, None)

    # What the time steps ask for.

    def linear_part(self, factor: float) -> tuple[Array, Array]:
        """``along_x`` and ``along_y``, for a stretch whose usual arrival factor is ``factor``."""
        along_x = self._usual_calm + factor * self.usual_jumps
        if self.pinned:
            along_x[0] = 0.0
        elif self.barrier is not None:
            along_x += self._usual_leak(factor) * self.barrier.leak[0]
        return along_x, self._price.diffusion + factor * self._price.jumps

    def source(self, t: float, means: Means | None) -> Array:
        """What W gains a year whatever it is and whatever the hedge, indexed [y, x].

        That is the cost at the smallest hedge, less what the closed form accounts for.
        """
        equations, (x, y, u) = self._equations, self.states
        if self._running is None:
            source = self._less_closed_form(equations.running(t, x, y, u[:1], means), means)
        else:
            coupling = np.zeros(()) if means is None else equations.coupling(t, x, y, u[:1], means)
            source = self._running.base + self._less_closed_form(coupling, means)
        if self.barrier is not None:
            factor = self._usual_factor(t)
            source = source + factor * self.usual_ruin
            if self.pinned:  # the source undoes what the price would do to the first node
                source[:, 0] = -self.linear_part(factor)[1] @ self.barrier.cost
            else:
                source += self._usual_leak(factor) * self.barrier.leak[1]
        return source

    def terminal(self, means: Means | None) -> Array:
        """W at the horizon."""
        cost = self._equations.terminal(*self.states[:2], means)
        w = self._less_closed_form(cost, means, terminal=True).copy()
        if self.barrier is not None and self.pinned:
            w[:, 0] = self.barrier.cost
        return w

    def terms(self, t: float, means: Means | None) -> Terms:
        """The coefficients of the table at the date t."""
        return self._constant_terms or self._terms(t, means)

    def table(self, w: Array, terms: Terms) -> Array:
        """What each hedge adds to the rate of change of W, indexed [y, x, u]."""
        features = self._layout.on_points(self._features.of(w))
        table = features @ terms.mix
        for feature, coefficient in terms.full:
            table += features[..., self._features.place(feature), None] * coefficient
        if terms.in_y is not None:
            table += self._layout.on_points(terms.in_y @ w)[..., None]
        return table

    def transposed(self, table: Array, terms: Terms) -> Array:
        """The transpose of the linear part of :meth:`table`, applied to weights on its entries."""
        features = table @ terms.mix.transpose(0, 2, 1)
        for feature, coefficient in terms.full:
            features[..., self._features.place(feature)] += np.vecdot(table, coefficient)
        weights = self._features.transposed(self._layout.summed_on_nodes(features))
        if terms.in_y is not None:
            weights += terms.in_y.T @ self._layout.summed_on_nodes(table.sum(axis=2))
        return weights

    # The steps of the construction, in their order.

    def _derivatives(self, drift: Array, variance: Array) -> tuple[Array, Array]:
        """W' and W''. Where the state leaves the mesh, W continues as the power of the cost."""
        equations, axis = self._equations, self._layout.x
        slope, curvature = axis.derivatives(
            open_start=equations.closes and bool(variance[:, 0].any())
        )
        distances = axis.nodes - self._survey.scales.centre
        drift = to_nodes(axis, np.broadcast_to(drift, self.shape)[self._usual_row], 0)
        variance = to_nodes(axis, np.broadcast_to(variance, self.shape).max(axis=(0, 2)), 0)
        spread = np.sqrt(variance * self._survey.model.horizon)
        #: The ends, 0 or -1, past which the state may go. A loss may always carry it past the
        #: first.
        self.exits = {0} if equations.marks[0].size and not equations.closes else set()
        for end in (-1,) if equations.closes else (0, -1):
            power, distance = equations.growth[end], distances[end]
            # Diffusion counts if it can cross a hundredth of the way to the centre.
            if drift[end, 0] * distance > 0 or spread[end] > abs(distance) / 100:
                self.exits.add(end)
                slope[end] = 0.0
                slope[end, end] = power / distance
                curvature[end, end] = power * (power - 1) / distance**2
        return slope, curvature

    def _mix_catastrophes(self, prices: Array) -> Array:
        """The mix as two parts, of which the second is multiplied by the arrival factor.

        It is indexed [part, scarcity, y, eta, feature, u].
        """
        jumps, (ny, _, nu) = self.jumps, self.shape
        mixes = np.zeros(
            (2, len(prices), ny, jumps.etas.size, FIRST_JUMP + len(jumps.matrices), nu)
        )
        mixes[1, ..., FIRST_JUMP:, :] = jumps.mix.transpose(1, 2, 0, 4, 3)
        mixes[1, ..., SLOPE, :] = jumps.drift.transpose(1, 2, 0, 3)
        # Net income is linear in the factor, so two values give both parts.
        calm, stormy = (
            self._equations.net_income(
                prices[..., None], self.states[2], f, self._survey.mean_factor
            )
            for f in (0.0, 1.0)
        )
        mixes[0, :, :, 0, SLOPE] += calm
        mixes[1, :, :, 0, SLOPE] += stormy - calm
        self._incomes = calm, stormy - calm
        return mixes

    def _find_barrier(self, drift: Array, variance: Array) -> Barrier:
        """Also keep the drift at the barrier between catastrophes, in two parts like the mix."""
        calm, stormy = self._incomes
        parts = drift[:, 0] + calm, self.jumps.compensator + stormy
        self._barrier_drifts = np.array(np.broadcast_arrays(*parts))
        strongest = self._barrier_drifts[0] + self.usual_factors.max() * self._barrier_drifts[1]
        return Barrier(self._equations, self._layout, strongest, variance[:, 0])

    def _stack_operators(self) -> tuple[Array, Array | None]:
        """The matrix [k, x, x] of each feature, and under closure its offset [y, k, x]."""
        ny, nx = self._layout.y.nodes.size, self._layout.x.nodes.size
        operators = np.concatenate([np.zeros((FIRST_JUMP, nx, nx)), self.jumps.matrices])
        operators[CURVATURE], operators[SLOPE] = self.curvature, self.slope
        if self.barrier is None:
            return operators, None
        offsets = np.concatenate([np.zeros((ny, FIRST_JUMP, nx)), self.jumps.ruin], axis=1)
        operators[LEAK], offsets[:, LEAK] = self.barrier.leak
        return operators, offsets

    def _choose_usual(
        self, operators: Array, offsets: Array | None, drift: Array, variance: Array
    ) -> None:
        """Move the generator at the usual price and hedge into the linear part."""
        row, middle = self._usual_row, len(self._scarcities) // 2
        by_hedge = self._mixes[:, middle, row].sum(axis=1)  # over eta; indexed [part, feature, u]
        axis = self._layout.x
        drifts, variances = (
            to_nodes(axis, np.broadcast_to(a, self.shape)[row], 0) for a in (drift, variance)
        )
        column = self._usual_hedge(by_hedge.sum(axis=0), operators, offsets, drifts, variances)

        self.usual_hedge = float(self.states[2][column])
        income, self._usual_mix = by_hedge[0, SLOPE, column], by_hedge[1, :, column]
        self.usual_jumps = np.tensordot(self._usual_mix, operators, 1)
        self.usual_ruin = (
            0.0 if offsets is None else np.einsum("k,ykx->yx", self._usual_mix, offsets)
        )
        usual_drift = self._usual_drift(drifts, column) + income
        if self.barrier is not None:
            self._usual_barrier_drift = np.array(
                [usual_drift[0], self._barrier_drifts[1, middle, row, column]]
            )
        largest = to_nodes(axis, variance.max(axis=(0, 2)), 0)
        usual_variance = np.maximum(variances[:, column], largest / _MOST_EXPLICIT)
        self._usual_calm = (
            usual_drift[:, None] * self.slope + usual_variance[:, None] * self.curvature
        )
        self._usual_calm -= self._survey.model.delta * np.eye(len(self.slope))
        self._usual_calm += axis.damping(np.abs(drifts).max(axis=1), variances.min(axis=1))

        self._full: list[tuple[int, Array]] = []
        for feature, own, usual in (
            (SLOPE, drift, usual_drift),
            (CURVATURE, variance, usual_variance),
        ):
            shared, full = self._separate(own - usual[axis.owners, None], own)
            self._mixes[0, :, :, 0, feature] += shared
            self._full += [(feature, rest) for rest in full]

    def _usual_drift(self, drifts: Array, column: int) -> Array:
        """The drift at the usual hedge; or at a coarser level's policy, if that is far from it.

        The latter leaves less to step explicitly, but must be multiplied out in full.
        """
        survey, policy = self._survey, self._layout.hints.policy
        if policy is None:
            return drifts[:, column]
        hedges = np.interp(self._layout.x.nodes, *policy)
        own = np.array(
            [np.interp(u, self.states[2], row) for u, row in zip(hedges, drifts, strict=True)]
        )
        travel = np.abs(own - drifts[:, column]).max() * survey.model.horizon
        return own if travel > survey.scales.length / 2 else drifts[:, column]

    def _usual_hedge(
        self, mix: Array, operators: Array, offsets: Array | None, drifts: Array, variances: Array
    ) -> int:
        """The index of the best hedge at the centre, if W were the cost of standing still."""
        equations, model, row = self._equations, self._survey.model, self._usual_row
        means, (x, y, u) = equations.typical_means, self.states
        centre = self._survey.scales.centre
        centre = centre if centre > equations.barrier else model.x0
        node = int(np.searchsorted(self._layout.x.nodes, centre))
        running = self._less_closed_form(equations.running(0.0, x, y, u[:1], means), means)
        w = (self.terminal(means) + model.horizon / 4 * running)[row]
        features = operators[:, node] @ w + (0.0 if offsets is None else offsets[row, :, node])
        rates = (
            features @ mix + drifts[node] * features[SLOPE] + variances[node] * features[CURVATURE]
        )
        return int((rates + equations.running(0.0, centre, model.theta, u, means)).argmin())

    def _used_features(self) -> np.ndarray:
        """The indices of the features that some coefficient multiplies."""
        used = np.array(self._mixes.any(axis=(0, 1, 2, 3, 5)))
        used[[feature for feature, _ in self._full]] = True
        used[[ONE, SLOPE]], used[LEAK] = True, self.barrier is not None and not self.pinned
        return np.flatnonzero(used)

    # The terms at one date.

    def _terms(self, t: float, means: Means | None) -> Terms:
        equations, usual = self._equations, self._usual_factor(t)
        factor = float(equations.arrival_factor(t)) if equations.seasonal else 1.0
        weights = np.outer([1.0, factor], lagrange(self._scarcities, equations.log_scarcity(means)))
        mix = np.tensordot(weights, self._mixes, 2)
        mix[:, 0] -= usual * self._usual_mix[:, None]
        if self.barrier is not None and not self.pinned:
            mix[:, 0, LEAK] = np.maximum(-np.tensordot(weights, self._barrier_drifts, 2), 0.0)
            mix[:, 0, LEAK] -= self._usual_leak(usual)

        costs = [self._running or self._split(equations.running(t, *self.states))]
        if means is not None:
            costs.append(self._split(equations.coupling(t, *self.states, means)))
        mix[:, 0, ONE] = sum(cost.shared for cost in costs)
        full = self._full + [(ONE, rest) for cost in costs for rest in cost.full]
        unusual_prices = self._price.shifts is not None and factor != usual
        in_y = (factor - usual) * self._price.jumps if unusual_prices else None
        return Terms(
            mix[:, :, self._features.used].reshape(len(mix), -1, mix.shape[-1]), full, in_y
        )

    def _usual_leak(self, factor: float) -> float:
        return max(-float(self._usual_barrier_drift @ [1.0, factor]), 0.0)

    def _usual_factor(self, t: float) -> float:
        return float(self.usual_factors[self._layout.calendar.stretch(t)])

    def _split(self, cost: Array) -> _Cost:
        cost = np.array(cost, ndmin=3, copy=None)
        return _Cost(
            self._layout.on_nodes(cost[..., 0]), *self._separate(cost - cost[..., :1], cost)
        )

    def _separate(self, rest: Array, whole: Array) -> tuple[Array, list[Array]]:
        """The part of ``rest`` that all x share, [y, u], and any remainder beyond rounding."""
        # The shared part is read where the coefficient is smallest, and so is rounded least.
        sizes = np.abs(whole).max(axis=(0, 2))
        shared = rest[:, sizes.argmin() if sizes.size > 1 else 0]
        remainder = rest - shared[:, None]
        if (np.abs(remainder).max(axis=(0, 2)) <= _ROUNDING * sizes).all():
            return shared, []
        return shared, [np.broadcast_to(remainder, self.shape).copy()]

    def _less_closed_form(self, cost: Array, means: Means | None, terminal: bool = False) -> Array:
        split_off = self._survey.split_off(self._layout.y.nodes[:, None], means, terminal)
        field = self._layout.on_nodes(np.array(cost, ndmin=3, copy=None)[..., 0]) - split_off
        return np.broadcast_to(field, (self._layout.y.nodes.size, self._layout.x.nodes.size))
