"""The generator and the cost on a layout, split into a linear part and what the hedge moves.

Whatever depends on x alone, or on y alone, goes into the linear operators ``along_x`` and
``along_y``, which are integrated exactly. So do the jumps, drift and variance at a *usual* price,
hedge and season. What is left is small, and is tabulated for every hedge by two matrix products::

    features[y, x, k] = the k-th operator applied to W: 1, W'', W' and the jump matrices
    table[y, x, u]    = sum over k of features[y, x, k] mix[y, k, u]

A coefficient that depends on x together with y or u fits neither, and is multiplied out in full.
The table is on the *points* of the axes, which have both sides of a step, and W on their nodes.
The split changes no solution. The nearer the usual is to the truth, the longer the steps can be.

A season multiplies the arrival rate by a factor. So what catastrophes touch is kept in two parts:
the *calm* one, and the *stormy* one that the factor multiplies. A scarcity P shifts the log price
at which losses are paid, and both parts are interpolated between a few values of log P.

In this file a *variance* is sigma^2 / 2.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, Interval, expand
from ..model import Means
from ..model.survey import Survey
from .barrier import Barrier
from .controls import Controls
from .elements import lagrange, to_nodes, to_points
from .features import CURVATURE, FIRST_JUMP, ONE, SLOPE, Features
from .jump_operator import JumpOperator, interpolation_nodes
from .layout import Layout
from .price import PriceOperators, price_operators

#: Explicit diffusion is stable while it is at most this many times the implicit one that damps it.
_MOST_EXPLICIT = 2.5
#: Diffusion can carry the state past an end if it crosses this share of the way to the centre.
_NOTICEABLE_SPREAD = 1 / 100
_ROUNDING = 1e-14


class Terms(NamedTuple):
    """The coefficients of the table at one date."""

    #: The weight of each feature, indexed [y, k, u].
    mix: Array
    #: Pairs of an index k and a further weight that depends on x too, indexed [y, x, u].
    full: list[tuple[int, Array]]
    #: The price jumps that are not in ``along_y``, as a matrix along y.
    in_y: Array | None
    #: The rate of closure at an open barrier that is not in ``along_x``, indexed [y, u].
    leak: Array | None


class _Split(NamedTuple):
    """A feature's weight: the part [y, u] that all x share, and any entry of ``Terms.full``."""

    shared: Array
    full: list[tuple[int, Array]]


class Hamiltonian:
    """The equation's coefficients, for any scarcity whose logarithm is within ``scarcities``.

    Each quantity is a property that is computed, from those that it names, when it is first read.
    """

    def __init__(
        self, survey: Survey, layout: Layout, controls: Controls, scarcities: Interval = (0.0, 0.0)
    ) -> None:
        equations = survey.equations
        self._survey = survey
        self._equations = equations
        self._layout = layout
        self._hedges = controls.values
        self._scarcities = interpolation_nodes(*scarcities, layout.loss_step)
        #: The states at which coefficients are evaluated; they broadcast to [y, x, u].
        self.states = layout.x.points[:, None], layout.y.points[:, None, None], controls.values
        self.shape = layout.y.points.size, layout.x.points.size, controls.count
        follows_the_crowd = equations.own_coupling or equations.scarce
        #: Whether the terms change with time, other than through the source.
        self.varying = equations.timed or equations.seasonal or follows_the_crowd
        #: The usual arrival factor of each stretch: its mean, rounded so that equal ones are.
        self.usual_factors = survey.arrival_factors(layout.calendar.edges).round(6)
        self._usual_row = np.abs(layout.y.nodes - survey.model.theta).argmin()

    # What the time steps ask for.

    def linear_part(self, factor: float) -> tuple[Array, Array]:
        """``along_x`` and ``along_y``, for a stretch whose usual arrival factor is ``factor``."""
        along_x = self._usual_calm + factor * self.usual_jumps
        if self.pinned:
            along_x[0] = 0.0
        elif self._equations.closes:
            along_x[0, 0] -= self._usual_leak(factor)
        return along_x, self._price.generator(factor)

    def source(self, t: float, means: Means | None) -> Array:
        """What W gains a year whatever it is and whatever the hedge, indexed [y, x].

        That is the cost at the smallest hedge, less what the closed form accounts for.
        """
        x, y, u = self.states
        if self._equations.timed:
            cost = self._equations.running(t, x, y, u[:1])
        else:
            cost = self._undated_running[..., :1]
        if means is not None:
            cost = cost + self._equations.coupling(t, x, y, u[:1], means)
        source = self._less_closed_form(cost, means)
        if self._equations.closes:
            factor = self._usual_factor(t)
            source += factor * self.usual_ruin
            if self.pinned:  # the source undoes what the price would do to the first node
                source[:, 0] = -self._price.generator(factor) @ self._barrier.cost
            else:
                source[:, 0] += self._usual_leak(factor) * self._barrier.cost
        return source

    def terminal(self, means: Means | None) -> Array:
        """W at the horizon."""
        x, y, _ = self.states
        w = self._less_closed_form(self._equations.terminal(x, y, means), means, terminal=True)
        if self.pinned:
            w[:, 0] = self._barrier.cost
        return w

    def terms(self, t: float, means: Means | None) -> Terms:
        """The coefficients of the table at the date t."""
        return self._terms(t, means) if self.varying else self._constant_terms

    def table(self, w: Array, terms: Terms) -> Array:
        """What each hedge adds to the rate of change of W, indexed [y, x, u]."""
        features = self._layout.on_points(self._features.of(w))
        table = features @ terms.mix
        for k, weight in terms.full:
            table += features[..., k, None] * weight
        if terms.in_y is not None:
            table += self._layout.on_points(terms.in_y @ w)[..., None]
        if terms.leak is not None:
            on_closure = to_points(self._layout.y, self._barrier.cost - w[:, 0], 0)
            table[:, 0] += on_closure[:, None] * terms.leak
        return table

    def transposed(self, table: Array, terms: Terms) -> Array:
        """The transpose of the linear part of :meth:`table`, applied to weights on its entries."""
        features = table @ terms.mix.mT.copy()  # the product is faster on a contiguous copy
        for k, weight in terms.full:
            features[..., k] += np.vecdot(table, weight)
        on_w = self._features.transposed(self._layout.summed_on_nodes(features))
        if terms.in_y is not None:
            on_w += terms.in_y.T @ self._layout.summed_on_nodes(table.sum(axis=2))
        if terms.leak is not None:
            closed = np.vecdot(table[:, 0], terms.leak)
            on_w[:, 0] -= to_nodes(self._layout.y, closed, 0, mean=False)
        return on_w

    # The model's coefficients.

    @cached_property
    def _drift(self) -> Array:
        return np.array(self._equations.drift(*self.states), ndmin=3)

    @cached_property
    def _variance(self) -> Array:
        return np.array(self._equations.volatility(*self.states) ** 2 / 2, ndmin=3)

    @cached_property
    def _undated_running(self) -> Array:
        """f, for a model in which it does not depend on the date."""
        return np.array(self._equations.running(0.0, *self.states), ndmin=3)

    @cached_property
    def _prices(self) -> Array:
        """The log prices at which losses are paid, indexed [scarcity, y, 1]."""
        return np.add.outer(self._scarcities, self._layout.y.points)[..., None]

    @cached_property
    def _incomes(self) -> Array:
        """The calm and the stormy net income, indexed [scarcity, y, u]."""
        state = self._prices, self._hedges
        # Income is linear in the arrival factor, so two values give both parts.
        calm, whole = (
            expand(self._equations.net_income(*state, factor, self._survey.mean_factor), *state)
            for factor in (0.0, 1.0)
        )
        return np.array([calm, whole - calm])

    # The operators that they multiply.

    @cached_property
    def _outflows(self) -> set[int]:
        """The ends of the mesh, 0 or -1, through which drift or diffusion may carry the state."""
        distances = self._layout.x.nodes - self._survey.scales.centre
        drifts_out = self._at_usual_price(self._drift)[:, 0] * distances > 0
        spread = np.sqrt(self._largest_variance * self._survey.model.horizon)
        leaves = drifts_out | (spread > _NOTICEABLE_SPREAD * np.abs(distances))
        ends = [-1] if self._equations.closes else [0, -1]
        return {end for end in ends if leaves[end]}

    @cached_property
    def exits(self) -> set[int]:
        """The ends past which the state may go at all. A loss may carry it past the first."""
        if self._equations.marks[0].size and not self._equations.closes:
            return self._outflows | {0}
        return self._outflows

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """W' and W''. Where the state leaves the mesh, W continues as the power of the cost."""
        axis = self._layout.x
        diffuses_into_ruin = self._equations.closes and bool(self._variance[:, 0].all())
        slope, curvature = axis.derivatives(open_start=diffuses_into_ruin)
        for end in self._outflows:
            power = self._equations.growth[end]
            distance = axis.nodes[end] - self._survey.scales.centre
            slope[end] = 0.0
            slope[end, end] = power / distance
            curvature[end, end] = power * (power - 1) / distance**2
        return slope, curvature

    @property
    def slope(self) -> Array:
        return self.derivatives[0]

    @property
    def curvature(self) -> Array:
        return self.derivatives[1]

    @cached_property
    def jumps(self) -> JumpOperator:
        return JumpOperator(
            self._survey, self._layout, self.derivatives, self._prices, self._hedges
        )

    @cached_property
    def _price(self) -> PriceOperators:
        return price_operators(self._equations, self._layout, self.jumps)

    @cached_property
    def _first(self) -> int:
        """The first feature in use. A constant variance is all in the linear part."""
        return CURVATURE if np.ptp(self._variance) else ONE

    @cached_property
    def _features(self) -> Features:
        return Features(*self.derivatives, self.jumps, self._price.shifts, self._first)

    @cached_property
    def _barrier(self) -> Barrier:
        """The ruin level, of a model that has one."""
        drifts = self._incomes, self.jumps.compensator
        most_factor = self.usual_factors.max()
        return Barrier(self._equations, self._layout, self._hedges, *drifts, most_factor)

    @cached_property
    def pinned(self) -> bool:
        """Whether the first node holds the cost at ruin, and no living firm."""
        return self._equations.closes and self._barrier.pinned

    @cached_property
    def _stormy_mix(self) -> Array:
        """What the arrival factor multiplies, indexed [scarcity, y, eta, feature, u]."""
        unshifted = self.jumps.etas[:, None, None] == 0
        on_slope = self.jumps.drift + unshifted * self._incomes[1][:, :, None, None]
        nothing = np.zeros_like(on_slope)  # on CURVATURE and on ONE
        return np.concatenate([nothing, nothing, on_slope, self.jumps.mix], axis=3)

    # The usual coefficients, which go into the linear part.

    @cached_property
    def _usual_place(self) -> tuple[int, np.intp]:
        """The indices of the middle scarcity and of the usual price."""
        return self._scarcities.size // 2, self._usual_row

    @cached_property
    def _usual_column(self) -> np.intp:
        """The index of the best hedge at the centre, if W were the cost of standing still."""
        equations = self._equations
        model = equations.model
        means = equations.typical_means
        centre = self._survey.scales.centre
        if centre <= equations.barrier:
            centre = model.x0
        node = np.searchsorted(self._layout.x.nodes, centre)

        # A rough W will do, since a poor choice only costs shorter steps.
        running = equations.running(0.0, *self.states[:2], self._hedges[:1], means)
        w = self.terminal(means) + model.horizon / 4 * self._less_closed_form(running, means)
        mix = self._stormy_mix[self._usual_place].sum(axis=0)
        mix[SLOPE] += self._incomes[0][self._usual_place] + self._at_usual_price(self._drift)[node]
        mix[CURVATURE] = self._at_usual_price(self._variance)[node]
        mix[ONE] = equations.running(0.0, centre, model.theta, self._hedges, means)
        used = mix[self._first :]
        features = self._features.of(w)[self._usual_row, node, : len(used)]
        return (features @ used).argmin()

    @property
    def usual_hedge(self) -> float:
        return self._hedges[self._usual_column]

    @cached_property
    def _usual_mix(self) -> Array:
        """The stormy weight of each feature, as if prices did not jump."""
        return self._stormy_mix[self._usual_place].sum(axis=0)[:, self._usual_column]

    @cached_property
    def usual_jumps(self) -> Array:
        """The matrix along x of the usual jump term."""
        jumps = np.tensordot(self._usual_mix[FIRST_JUMP:], self.jumps.matrices, 1)
        return jumps + self._usual_mix[SLOPE] * self.slope

    @cached_property
    def usual_ruin(self) -> Array:
        """What the cost at ruin adds to the usual jump term, indexed [y, x]."""
        return self.jumps.ruin @ self._usual_mix[FIRST_JUMP:]

    @cached_property
    def _usual_drift(self) -> Array:
        """The calm drift at the usual hedge; or at a coarser level's policy, if that is far off.

        The latter leaves less to step explicitly, but must be multiplied out in full.
        """
        drifts = self._at_usual_price(self._drift)
        usual = drifts[:, self._usual_column]
        if self._layout.hints.policy is not None:
            policy = np.interp(self._layout.x.nodes, *self._layout.hints.policy)
            own = np.array([np.interp(u, self._hedges, drifts[n]) for n, u in enumerate(policy)])
            travel = np.abs(own - usual).max() * self._survey.model.horizon
            if travel > self._survey.scales.length / 2:
                usual = own
        return usual + self._incomes[0][self._usual_place][self._usual_column]

    @cached_property
    def _largest_variance(self) -> Array:
        """The variance at each node in x, under the price and the hedge that raise it most."""
        return to_nodes(self._layout.x, self._variance.max(axis=(0, 2)), 0)

    @cached_property
    def _usual_variance(self) -> Array:
        usual = self._at_usual_price(self._variance)[:, self._usual_column]
        return np.maximum(usual, self._largest_variance / _MOST_EXPLICIT)

    @cached_property
    def _usual_calm(self) -> Array:
        """The matrix along x of the usual drift and diffusion, with discounting and damping."""
        drift = self._usual_drift[:, None] * self.slope
        diffusion = self._usual_variance[:, None] * self.curvature
        discount = self._survey.model.delta * np.eye(len(drift))
        # The damping must do for any hedge: the fastest drift, against the weakest diffusion.
        fastest = np.abs(self._at_usual_price(self._drift)).max(axis=1)
        weakest = self._at_usual_price(self._variance).min(axis=1)
        return drift + diffusion - discount + self._layout.x.damping(fastest, weakest)

    def _usual_leak(self, factor: float) -> float:
        """The rate at which the usual drift closes the first node, at an open barrier."""
        stormy = self._barrier.stormy[self._usual_place][self._usual_column]
        return max(-self._usual_drift[0] - factor * stormy, 0.0) / self._barrier.width

    def _usual_factor(self, t: float) -> float:
        return self.usual_factors[self._layout.calendar.stretch(t)]

    def _at_usual_price(self, coefficient: Array) -> Array:
        """A ``coefficient`` at the usual price, on the nodes in x: indexed [x, u]."""
        row = np.broadcast_to(coefficient, self.shape)[self._usual_row]
        return to_nodes(self._layout.x, row, 0)

    # What is left, which goes into the table.

    @cached_property
    def _unusual(self) -> tuple[_Split, _Split]:
        """What the drift and the variance differ by from the usual."""
        owners = self._layout.x.owners
        drift = self._split(SLOPE, self._drift, self._usual_drift[owners, None])
        variance = self._split(CURVATURE, self._variance, self._usual_variance[owners, None])
        return drift, variance

    @cached_property
    def _undated_split(self) -> _Split:
        return self._split_cost(self._undated_running)

    @cached_property
    def _constant_terms(self) -> Terms:
        return self._terms(0.0, None)

    def _terms(self, t: float, means: Means | None) -> Terms:
        """The coefficients at the date t, less what the linear part holds."""
        equations = self._equations
        usual = self._usual_factor(t)
        factor = float(equations.arrival_factor(t)) if equations.seasonal else 1.0
        by_scarcity = lagrange(self._scarcities, equations.log_scarcity(means))
        drift, variance = self._unusual
        if equations.timed:
            costs = [self._split_cost(equations.running(t, *self.states))]
        else:
            costs = [self._undated_split]
        if means is not None:
            costs.append(self._split_cost(equations.coupling(t, *self.states, means)))

        mix = np.tensordot(factor * by_scarcity, self._stormy_mix, 1)
        unshifted = mix[:, 0]
        unshifted -= usual * self._usual_mix[:, None]
        unshifted[:, ONE] = sum(cost.shared for cost in costs)
        unshifted[:, CURVATURE] = variance.shared
        unshifted[:, SLOPE] += drift.shared + np.tensordot(by_scarcity, self._incomes[0], 1)

        in_y = leak = None
        if self._price.shifts is not None and factor != usual:
            in_y = (factor - usual) * self._price.jumps
        if equations.closes and not self.pinned:
            leak = self._barrier.leak(by_scarcity, factor) - self._usual_leak(usual)
        full = [pair for split in (drift, variance, *costs) for pair in split.full]
        used = mix[:, :, self._first :]
        return Terms(used.reshape(len(mix), -1, self._hedges.size), full, in_y, leak)

    def _split_cost(self, cost: Array) -> _Split:
        """What each hedge adds to ``cost``. The cost at the smallest one is in the source."""
        cost = np.array(cost, ndmin=3, copy=None)
        return self._split(ONE, cost, cost[..., :1])

    def _split(self, feature: int, coefficient: Array, usual: Array) -> _Split:
        """``coefficient`` less ``usual``, as the weight of ``feature``. Rounding is left out."""
        excess = coefficient - usual
        # The shared part is read where the coefficient is smallest, and so is rounded least.
        sizes = np.abs(coefficient).max(axis=(0, 2))
        shared = excess[:, sizes.argmin()]
        rest = excess - shared[:, None]
        if (np.abs(rest).max(axis=(0, 2)) <= _ROUNDING * sizes).all():
            return _Split(shared, [])
        return _Split(shared, [(feature - self._first, np.broadcast_to(rest, self.shape).copy())])

    def _less_closed_form(self, cost: Array, means: Means | None, terminal: bool = False) -> Array:
        """``cost`` at the smallest hedge, on the nodes [y, x], less what the closed form holds."""
        split_off = self._survey.split_off(self._layout.y.nodes[:, None], means, terminal)
        return self._layout.on_nodes(np.broadcast_to(cost, self.shape)[..., 0]) - split_off
