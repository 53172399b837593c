"""The generator and the cost on a layout, split into a linear part and what the hedge moves.

Whatever depends on x alone, or on y alone, goes into the linear operators ``along_x`` and
``along_y``, which are integrated exactly. So do the jumps, drift and variance at a *usual* price,
hedge and season. What is left is small, and is tabulated for every hedge by two matrix products::

    features[y, x, k] = the k-th operator applied to W: 1, W'', W' and the jump matrices
    table[y, x, u]    = sum over k of features[y, x, k] mix[y, k, u]

A coefficient that depends on x together with y or u fits neither, and is multiplied out in full.
The table is on the *points* of the axes, which have both sides of a step, and W on their nodes.
The split changes no solution. The nearer the usual is to the truth, the longer the steps can be.

A season multiplies the arrival rate by a factor. So what catastrophes touch is kept in two *parts*:
the calm one, and the stormy one that the factor multiplies. A scarcity P shifts the log price at
which losses are paid, and the mix is interpolated between a few values of log P.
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
#: Diffusion can carry the state past an end if it crosses this share of the way to the centre.
_NOTICEABLE_SPREAD = 1 / 100
_ROUNDING = 1e-14


class Terms(NamedTuple):
    """The coefficients at one date."""

    #: The weight of each feature that is in use, indexed [y, k, u].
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


class _Usual(NamedTuple):
    """The coefficients that go into the linear part, at the usual price."""

    #: The index of the usual hedge, and the stormy part of its mix [feature].
    column: int
    mix: Array
    #: The calm drift and sigma^2 / 2, at each node in x.
    drift: Array
    variance: Array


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

        # 1. The model's coefficients. Here and below, a variance is sigma^2 / 2.
        self._running = None if equations.timed else self._split(equations.running(0, *self.states))
        drift = np.array(equations.drift(*self.states), ndmin=3)
        variance = np.array(equations.volatility(*self.states) ** 2 / 2, ndmin=3)
        prices = y + self._scarcities[:, None]
        incomes = self._net_incomes(prices)

        # 2. The operators that they multiply.
        outflows = self._outflows(drift, variance)
        self.slope, self.curvature = self._derivatives(outflows, variance)
        #: The ends past which the state may go at all. A loss may always carry it past the first.
        self.exits = outflows | ({0} if equations.marks[0].size and not equations.closes else set())
        self.jumps = JumpOperator(survey, layout, (self.slope, self.curvature), prices, u)
        self._price = price_operators(equations, layout, self.jumps)
        self._mixes = self._mix_catastrophes(incomes)

        # 3. The ruin level, if there is one.
        self.barrier = self._find_barrier(incomes) if equations.closes else None
        #: Whether the first node holds the cost at ruin, and no living firm.
        self.pinned = self.barrier is not None and self.barrier.pinned

        # 4. The generator at the usual price and hedge goes into the linear part.
        operators, offsets = self._stack_operators()
        self._usual = usual = self._choose_usual(operators, offsets, drift, variance)
        self.usual_hedge = float(u[usual.column])
        self._usual_calm = self._calm_generator(drift, variance)
        #: The usual jump term: its matrix along x, and what the cost at ruin adds to it.
        self.usual_jumps = np.tensordot(usual.mix, operators, 1)
        self.usual_ruin = 0.0 if offsets is None else np.einsum("k,ykx->yx", usual.mix, offsets)

        # 5. What is left goes into the table.
        self._full = self._mix_remainders(drift, variance)
        self._features = Features(operators, self._used_features(), offsets, self._price.shifts)
        follows_the_crowd = equations.own_coupling or equations.scarce
        #: Whether the terms change with time, other than through the source.
        self.varying = equations.timed or equations.seasonal or follows_the_crowd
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

    def _net_incomes(self, prices: Array) -> tuple[Array, Array]:
        """The calm and the stormy part. Income is linear in the factor, so two values give both."""
        y, u, mean_factor = prices[..., None], self.states[2], self._survey.mean_factor
        calm = self._equations.net_income(y, u, 0.0, mean_factor)
        return calm, self._equations.net_income(y, u, 1.0, mean_factor) - calm

    def _outflows(self, drift: Array, variance: Array) -> set[int]:
        """The ends of the mesh, 0 or -1, through which drift or diffusion may carry the state."""
        axis, unhedged = self._layout.x, self._at_usual_price(drift)[:, 0]
        largest = to_nodes(axis, np.broadcast_to(variance, self.shape).max(axis=(0, 2)), 0)
        spread = np.sqrt(largest * self._survey.model.horizon)
        distances = axis.nodes - self._survey.scales.centre
        leaves = (unhedged * distances > 0) | (spread > _NOTICEABLE_SPREAD * np.abs(distances))
        return {end for end in ((-1,) if self._equations.closes else (0, -1)) if leaves[end]}

    def _derivatives(self, outflows: set[int], variance: Array) -> tuple[Array, Array]:
        """W' and W''. Where the state leaves the mesh, W continues as the power of the cost."""
        equations, axis = self._equations, self._layout.x
        diffuses_into_ruin = equations.closes and bool(variance[:, 0].all())
        slope, curvature = axis.derivatives(open_start=diffuses_into_ruin)
        for end in outflows:
            power, distance = equations.growth[end], axis.nodes[end] - self._survey.scales.centre
            slope[end] = 0.0
            slope[end, end] = power / distance
            curvature[end, end] = power * (power - 1) / distance**2
        return slope, curvature

    def _mix_catastrophes(self, incomes: tuple[Array, Array]) -> Array:
        """The mix of the jumps and the net income, indexed [part, scarcity, y, eta, feature, u]."""
        jumps, (ny, _, nu) = self.jumps, self.shape
        features = FIRST_JUMP + len(jumps.matrices)
        mixes = np.zeros((2, self._scarcities.size, ny, jumps.etas.size, features, nu))
        mixes[1, ..., FIRST_JUMP:, :] = jumps.mix.transpose(1, 2, 0, 4, 3)
        mixes[1, ..., SLOPE, :] = jumps.drift.transpose(1, 2, 0, 3)
        for part, income in zip(mixes, incomes, strict=True):
            part[:, :, 0, SLOPE] += income
        return mixes

    def _find_barrier(self, incomes: tuple[Array, Array]) -> Barrier:
        u, compensator, most = self.states[2], self.jumps.compensator, self.usual_factors.max()
        return Barrier(self._equations, self._layout, u, incomes, compensator, most)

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
    ) -> _Usual:
        """The usual hedge, and the coefficients under it at the usual price and middle scarcity."""
        # Summed over eta, and so indexed [part, feature, u].
        mixes = self._mixes[:, len(self._scarcities) // 2, self._usual_row].sum(axis=1)
        drifts, variances = self._at_usual_price(drift), self._at_usual_price(variance)
        column = self._usual_column(mixes.sum(axis=0), operators, offsets, drifts, variances)
        usual_drift = self._usual_drift(drifts, column) + mixes[0, SLOPE, column]
        largest = to_nodes(self._layout.x, variance.max(axis=(0, 2)), 0)
        usual_variance = np.maximum(variances[:, column], largest / _MOST_EXPLICIT)
        return _Usual(column, mixes[1, :, column], usual_drift, usual_variance)

    def _calm_generator(self, drift: Array, variance: Array) -> Array:
        """The matrix along x of the usual drift and diffusion, with discounting and damping."""
        usual, axis = self._usual, self._layout.x
        matrix = usual.drift[:, None] * self.slope + usual.variance[:, None] * self.curvature
        matrix -= self._survey.model.delta * np.eye(axis.nodes.size)
        # The damping must do for any hedge: the fastest drift, against the weakest diffusion.
        speed = np.abs(self._at_usual_price(drift)).max(axis=1)
        return matrix + axis.damping(speed, self._at_usual_price(variance).min(axis=1))

    def _mix_remainders(self, drift: Array, variance: Array) -> list[tuple[int, Array]]:
        """Add to the mix what these differ by from the usual. Return what does not fit there."""
        owners, unfitted = self._layout.x.owners, []
        pairs = {SLOPE: (drift, self._usual.drift), CURVATURE: (variance, self._usual.variance)}
        for feature, (own, usual) in pairs.items():
            shared, full = self._separate(own - usual[owners, None], own)
            self._mixes[0, :, :, 0, feature] += shared
            unfitted += [(feature, rest) for rest in full]
        return unfitted

    def _at_usual_price(self, coefficient: Array) -> Array:
        """A ``coefficient`` at the usual price, on the nodes in x: indexed [x, u]."""
        row = np.broadcast_to(coefficient, self.shape)[self._usual_row]
        return to_nodes(self._layout.x, row, 0)

    def _usual_drift(self, drifts: Array, column: int) -> Array:
        """The drift at the usual hedge; or at a coarser level's policy, if that is far from it.

        The latter leaves less to step explicitly, but must be multiplied out in full.
        """
        survey, policy = self._survey, self._layout.hints.policy
        if policy is None:
            return drifts[:, column]
        by_node = zip(np.interp(self._layout.x.nodes, *policy), drifts, strict=True)
        own = np.array([np.interp(u, self.states[2], row) for u, row in by_node])
        travel = np.abs(own - drifts[:, column]).max() * survey.model.horizon
        return own if travel > survey.scales.length / 2 else drifts[:, column]

    def _usual_column(
        self, mix: Array, operators: Array, offsets: Array | None, drifts: Array, variances: Array
    ) -> int:
        """The index of the best hedge at the centre, if W were the cost of standing still."""
        equations, model, row = self._equations, self._survey.model, self._usual_row
        means, (x, y, u) = equations.typical_means, self.states
        centre = self._survey.scales.centre
        centre = centre if centre > equations.barrier else model.x0
        node = int(np.searchsorted(self._layout.x.nodes, centre))
        # A rough W will do, since a poor choice only costs shorter steps.
        running = self._less_closed_form(equations.running(0.0, x, y, u[:1], means), means)
        w = (self.terminal(means) + model.horizon / 4 * running)[row]
        features = operators[:, node] @ w + (0.0 if offsets is None else offsets[row, :, node])
        rates = features @ mix + drifts[node] * features[SLOPE]
        rates += variances[node] * features[CURVATURE]
        return int((rates + equations.running(0.0, centre, model.theta, u, means)).argmin())

    def _used_features(self) -> np.ndarray:
        """The indices of the features that some coefficient multiplies."""
        used = np.array(self._mixes.any(axis=(0, 1, 2, 3, 5)))
        used[[feature for feature, _ in self._full]] = True
        used[[ONE, SLOPE]] = True
        used[LEAK] = self.barrier is not None and not self.pinned
        return np.flatnonzero(used)

    # The terms at one date.

    def _terms(self, t: float, means: Means | None) -> Terms:
        equations, usual = self._equations, self._usual_factor(t)
        factor = float(equations.arrival_factor(t)) if equations.seasonal else 1.0
        # The weight of each [part, scarcity]. What the linear part holds is then taken out again.
        weights = np.outer([1.0, factor], lagrange(self._scarcities, equations.log_scarcity(means)))
        mix = np.tensordot(weights, self._mixes, 2)
        mix[:, 0] -= usual * self._usual.mix[:, None]
        if self.barrier is not None and not self.pinned:
            mix[:, 0, LEAK] = np.maximum(-np.tensordot(weights, self.barrier.drifts, 2), 0.0)
            mix[:, 0, LEAK] += self.barrier.diffusive_speed - self._usual_leak(usual)

        costs = [self._running or self._split(equations.running(t, *self.states))]
        if means is not None:
            costs.append(self._split(equations.coupling(t, *self.states, means)))
        mix[:, 0, ONE] = sum(cost.shared for cost in costs)
        full = self._full + [(ONE, rest) for cost in costs for rest in cost.full]
        unusual_prices = self._price.shifts is not None and factor != usual
        in_y = (factor - usual) * self._price.jumps if unusual_prices else None
        used = mix[:, :, self._features.used]
        return Terms(used.reshape(len(mix), -1, mix.shape[-1]), full, in_y)

    def _usual_leak(self, factor: float) -> float:
        """The speed at which the usual drift carries firms down through an open barrier."""
        assert self.barrier is not None
        middle = len(self._scarcities) // 2
        stormy = self.barrier.drifts[1, middle, self._usual_row, self._usual.column]
        return max(-float(self._usual.drift[0] + factor * stormy), 0.0)

    def _usual_factor(self, t: float) -> float:
        return float(self.usual_factors[self._layout.calendar.stretch(t)])

    def _split(self, cost: Array) -> _Cost:
        cost = np.array(cost, ndmin=3, copy=None)
        shared, full = self._separate(cost - cost[..., :1], cost)
        return _Cost(self._layout.on_nodes(cost[..., 0]), shared, full)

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
        """``cost`` at the smallest hedge, on the nodes [y, x], less what the closed form holds."""
        split_off = self._survey.split_off(self._layout.y.nodes[:, None], means, terminal)
        field = self._layout.on_nodes(np.array(cost, ndmin=3, copy=None)[..., 0]) - split_off
        return np.broadcast_to(field, (self._layout.y.nodes.size, self._layout.x.nodes.size))
