"""The compensated jump operator, for any loss and any measure, as a few matrices.

A jump enters through the size l of its loss::

    J(y, u) W(x) = integral of l^2 G(x, l) nu(dz),   G = [W(x - l) - W(x) + l W'(x)] / l^2

G is smooth in l, and tends to W''/2, so small marks act as diffusion however many they are. It is
interpolated from one grid of sizes, and each pair (y, u) becomes a row of weights on that grid.
These rows are nearly dependent, as a change in y or u only shifts them. So a singular value
decomposition leaves a few basic rows, each of which is assembled into a matrix::

    J(y, u) = sum over k of mix[y, k, u] matrices[k]

Nothing here asks whether the loss is a multiple of the mark. If it is, fewer matrices are found.

Under closure G is not smooth: at the loss that ruins the firm, W gives way to the cost at ruin.
Then the roles change. A row of weights is read as a smooth density of sizes, and G is integrated
against it by a Gauss rule that is cut, for each x, at that loss.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._support.arrays import TINY, Array, expand
from .._support.quadrature import Rule, gauss
from ..model.survey import Survey
from .elements import lagrange, to_nodes
from .layout import Layout, finest_width

# Sizes are interpolated by quintics. Column j of the matrix holds the powers of node j's weight.
_STENCIL, _BEHIND = np.arange(6), 2  # two of the six nodes lie behind the point's own cell
_FROM_POWERS = np.linalg.inv(np.vander(_STENCIL - float(_BEHIND), increasing=True))
#: The width of a band of marks, in steps of the grid of sizes. Its two nodes are enough for a
#: smooth loss; one with kinks needs narrower bands, and the cut at ruin narrower still.
_SMOOTH_BAND, _KINKED_BAND, _RUIN_BAND = 1.2, 0.7, 0.3
#: Under closure sizes are in equal ratios down to this share of the finest element, since a firm
#: at the first nodes is ruined by tiny losses.
_RUIN_UNIT = 0.02
#: A kink of W is blurred over this share of its distance, by the movement of the price.
_BLUR = 0.03
#: In the compression, what is below this share of the largest counts as that large.
_FLOOR = 1e-2


class JumpOperator:
    """J on a layout, for the log prices ``prices`` (any shape) and the ``hedges``.

    If prices jump, W is read at y + eta(z). That is interpolated between a few shifts ``etas``, of
    which the first is 0, and the operator is a sum over them.

    Attributes
    ----------
    marks
        The rule for nu.
    matrices, ruin
        Indexed [k, x, x]; and under closure, what the cost at ruin adds to each, indexed [y, k, x].
    mix, drift
        The weights of the matrices, indexed [eta, ..., u, k], and of W', indexed [eta, ..., u].
    compensator
        The mean loss a year, indexed [..., u]. The matrices include it.
    arrivals
        For each shift, the rate of the move from W(y) to W(y + eta).
    """

    def __init__(
        self,
        survey: Survey,
        layout: Layout,
        derivatives: tuple[Array, Array],
        prices: Array,
        hedges: Array,
    ) -> None:
        self._survey, self._layout, self._step = survey, layout, layout.loss_step
        self._slope, self._curvature = derivatives
        equations = survey.equations
        # Sizes are equally spaced below the unit, and in equal ratios above it.
        self._unit = finest_width(survey) * (_RUIN_UNIT if equations.closes else 1.0)
        self.marks = z, rates = self._rule()
        losses = equations.loss(prices[..., None, None], z, hedges[:, None])
        losses = np.broadcast_to(losses, (*prices.shape, hedges.size, z.size))
        self.compensator = losses @ rates

        eta = np.clip(equations.price_jump(z), *survey.price_jumps)
        self.etas = _shifts(eta, self._step)
        by_shift = rates * lagrange(self.etas, eta).T
        # The compensator has no shift. Each shifted G brings one, which is taken back here.
        moved = by_shift.copy()
        moved[0] = -moved[1:].sum(axis=0)
        self.arrivals, self.drift = moved.sum(axis=1), -np.moveaxis(losses @ moved.T, -1, 0)

        sizes, weights = self._spread(losses.reshape(-1, z.size), by_shift)
        mix, basis = self._compress(sizes, weights.reshape(-1, sizes.size))
        self.mix = mix.reshape(self.etas.size, *losses.shape[:-1], len(basis))
        if equations.closes:
            self.matrices, self.ruin = self._assemble_with_ruin(basis)
        else:
            self.matrices, self.ruin = self._assemble(sizes, basis), np.empty(0)

    def _rule(self) -> Rule:
        equations = self._survey.equations
        band = _SMOOTH_BAND if equations.scaled_loss else _KINKED_BAND
        width = self._step * (_RUIN_BAND if equations.closes else band)
        z, rates = equations.jumps.rule(width, equations.order, self._survey.z.all)
        return (z, rates) if z.size else (np.ones(1), np.zeros(1))  # no catastrophes

    def _spread(self, losses: Array, rates: Array) -> tuple[Array, Array]:
        """The grid of sizes, and each row's variance shared out on it, indexed [eta, row, size].

        A loss gives each of six sizes a weight that is a quintic in its offset from its cell. So
        the powers of the offsets are summed by cell first, and turned into weights once.
        """
        place = np.arcsinh(losses / self._unit) / self._step
        count = max(int(place.max(initial=0.0)) + _STENCIL.size - _BEHIND, _STENCIL.size)
        first = np.maximum(place.astype(np.intp) - _BEHIND, 0)
        offset = place - first - _BEHIND
        cells = (first + count * np.arange(len(first))[:, None]).ravel()
        weights = np.zeros((len(rates), len(first) * count + _STENCIL.size))
        for row, rate in zip(weights, rates, strict=True):
            term, moments = rate * losses**2, np.empty((_STENCIL.size, len(first) * count))
            for moment in moments:
                moment[:] = np.bincount(cells, term.ravel(), moment.size)
                term *= offset
            for node, powers in enumerate(_FROM_POWERS.T):
                row[node : node + moments.shape[1]] += powers @ moments
        sizes = self._unit * np.sinh(self._step * np.arange(count))
        return sizes, weights[:, : -_STENCIL.size]

    def _compress(self, sizes: Array, weights: Array) -> tuple[Array, Array]:
        """Factors ``mix @ basis`` that act like ``weights`` on functions like W.

        Rows and test functions are scaled so that errors are relative. A singular vector is kept
        if it changes some entry of their product by more than the tolerance.
        """
        response = weights @ self._test_functions(sizes)
        variances = np.abs(response[:, :1])
        scale = variances + _FLOOR * variances.max() + TINY
        response /= scale
        response /= np.abs(response).max(axis=0) + _FLOOR
        rows, values, columns = np.linalg.svd(response, full_matrices=False)
        largest = np.abs(rows).max(axis=0) * values * np.abs(columns).max(axis=1)
        kept = rows[:, largest > self._layout.loss_tolerance]
        return kept * scale, kept.T @ (weights / scale)

    def _test_functions(self, sizes: Array) -> Array:
        """The G [size, test] of a parabola, and of a cost that starts at each of some distances.

        They grow as the model's cost does. Under closure there are steps at those distances too.
        """
        equations, length = self._survey.equations, self._survey.scales.length
        distances = sizes[1::2]
        sizes = np.maximum(sizes, sizes[1] / 100)[:, None]  # G at 0 is its limit
        # The start of the cost is blurred as W is: by diffusion, and by the price.
        blur = np.hypot(finest_width(self._survey) / 2, _BLUR * distances)
        here, there = (np.logaddexp(0.0, (s - distances) / blur) * blur for s in (0.0, sizes))
        slope = 2 * here * expit(-distances / blur)
        tests = np.hstack([np.ones_like(sizes), (there**2 - here**2 - sizes * slope) / sizes**2])
        tests *= (1 + sizes / length) ** (max(equations.growth[0], 1.0) - 2)
        if not equations.closes:
            return tests
        ruined = expit(np.log(sizes / distances) / _BLUR)
        return np.hstack([tests, ruined * (length / np.maximum(sizes, self._unit)) ** 2])

    def _assemble(self, sizes: Array, basis: Array) -> Array:
        """For each row of ``basis``, the matrix of that combination of G over the sizes."""
        mesh, centre = self._layout.x, self._survey.scales.centre
        x, n = mesh.nodes, mesh.nodes.size
        landing = x - sizes[1:, None]
        columns, weights = mesh.stencils(np.maximum(landing, x[0]))
        # Left of the mesh, W continues as the power with which the cost grows. No jump is clamped.
        beyond = np.maximum((centre - landing) / (centre - x[0]), 1.0)
        weights *= (beyond ** self._survey.equations.growth[0])[..., None]
        # One column for each size: the flattened matrix that reads W where that loss lands.
        columns += n * np.arange(n)[:, None]
        starts, shape = weights[0].size * np.arange(sizes.size), (n * n, sizes.size - 1)
        landings = sparse.csc_array((weights.ravel(), columns.ravel(), starts), shape)

        # A weight is a variance, so over l^2 it is a rate. The size 0 is pure diffusion.
        rates = basis[:, 1:] / sizes[1:] ** 2
        local = np.column_stack([rates @ sizes[1:], basis[:, 0] / 2])
        matrices = local @ np.reshape([self._slope, self._curvature], (2, -1))
        matrices += (landings @ rates.T).T
        matrices = matrices.reshape(-1, n, n)
        matrices[:, np.arange(n), np.arange(n)] -= rates.sum(axis=1, keepdims=True)
        return matrices

    def _assemble_with_ruin(self, basis: Array) -> tuple[Array, Array]:
        """The matrices of the losses that a firm survives, and the cost of the others."""
        equations, mesh, prices = self._survey.equations, self._layout.x, self._layout.y
        # The smallest sizes have no full stencil on their left, and are small enough to diffuse.
        diffusing = _STENCIL.size // 2
        matrices = basis[:, :diffusing].sum(axis=1)[:, None, None] * self._curvature / 2
        ruin = np.zeros((prices.nodes.size, len(basis), mesh.nodes.size))
        padded = np.pad(basis[:, diffusing:], [(0, 0), (diffusing + _BEHIND, _STENCIL.size)])
        cells = np.arange(basis.shape[1] + diffusing, dtype=float)
        breaks = self._survey.x.all
        ruinous = np.append(breaks[breaks < equations.barrier], equations.barrier)
        # For each node, a Gauss rule over the grid of sizes. It is cut at the losses that land on
        # the ruin level, and on any break of the cost at ruin below it.
        for i, x in enumerate(mesh.nodes if len(basis) else ()):
            cuts = np.arcsinh((x - ruinous) / self._unit) / self._step
            places, widths = gauss(np.union1d(cells, cuts[cuts < cells[-1]]), 3)
            cell = places.astype(np.intp)
            shares = np.vander(places - cell, _STENCIL.size, increasing=True) @ _FROM_POWERS
            density = np.einsum("kqs,qs->kq", padded[:, cell[:, None] + _STENCIL], shares)
            sizes = self._unit * np.sinh(self._step * places)
            rates, alive = density * widths / sizes**2, places < cuts[-1]

            # The terms of G: W where a survivor lands, the compensator, and less W here. Where the
            # firm does not survive, the cost at ruin takes the place of the first.
            matrices[:, i] += rates[:, alive] @ mesh.interpolation(x - sizes[alive])
            matrices[:, i] += np.outer(rates @ sizes, self._slope[i])
            matrices[:, i, i] -= rates.sum(axis=1)
            state = x - sizes[~alive], prices.points[:, None]
            costs = expand(equations.cost_at_ruin(*state), *state)
            ruin[..., i] = to_nodes(prices, costs @ rates[:, ~alive].T, 0)
        return matrices, ruin


def interpolation_nodes(low: float, high: float, step: float) -> Array:
    """Chebyshev nodes for a shift of the log price, enough to match a grid of this ``step``.

    Their error falls faster than any power, so their number grows only as a root.
    """
    if high - low < 1e-12:
        return np.array([low])
    count = 2 + math.ceil(1.6 * math.sqrt((high - low) / step))
    return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def _shifts(eta: Array, step: float) -> Array:
    """Nodes that cover the price jumps, with 0 first; the jumps themselves, if they are fewer."""
    nodes = interpolation_nodes(eta.min(initial=0.0), eta.max(initial=0.0), step)
    if (own := np.union1d(eta, 0.0)).size <= nodes.size:
        nodes = own
    return np.append(0.0, np.delete(nodes, np.abs(nodes).argmin()))
