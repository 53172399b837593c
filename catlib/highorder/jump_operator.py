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
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.interpolate import PPoly
from scipy.special import expit

from .._support.arrays import TINY, Array, expand
from .._support.quadrature import gauss
from ..model.survey import Survey
from .elements import chebyshev_points, lagrange, to_nodes
from .layout import Layout, finest_width

# Sizes are interpolated by quintics. Column j of the matrix holds the powers of node j's weight.
_STENCIL = 6
_BEHIND = 2  # two of the six nodes lie behind the point's own cell
_FROM_POWERS = np.linalg.inv(np.vander(np.arange(_STENCIL) - _BEHIND, increasing=True))
#: Under closure, so many of the smallest sizes act as diffusion. They have no full stencil.
_DIFFUSING = 3
#: The width of a band of marks, in steps of the grid of sizes. Its two nodes are enough for a
#: smooth loss; one with kinks needs narrower bands, and the cut at ruin narrower still.
_SMOOTH_BAND = 1.2
_KINKED_BAND = 0.7
_RUIN_BAND = 0.3
#: Under closure sizes are in equal ratios down to this share of the finest element, since a firm
#: at the first nodes is ruined by tiny losses.
_RUIN_UNIT = 0.02
#: A kink of W is blurred over this share of its distance, by the movement of the price.
_BLUR = 0.03
#: In the compression, what is below this share of the largest counts as that large.
_FLOOR = 1e-2
#: So many losses are spread at a time. Their work arrays then stay in the processor's cache.
_BLOCK = 30_000


class JumpOperator:
    """J on a layout, for the log prices ``prices`` [scarcity, y, 1] and the ``hedges``.

    If prices jump, W is read at y + eta(z). That is interpolated between a few shifts ``etas``, of
    which the first is 0, and the operator is a sum over them.

    Attributes
    ----------
    marks
        The rule for nu.
    matrices, ruin
        Indexed [k, x, x]; and what the cost at ruin adds to each, indexed [y, x, k].
    mix, drift
        The weights of the matrices, and the one of W', indexed [scarcity, y, eta, k, u].
    compensator
        The mean loss a year, indexed [scarcity, y, u]. The matrices include it.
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
        equations = survey.equations
        self._survey = survey
        self._layout = layout
        self._slope, self._curvature = derivatives
        # Sizes are equally spaced below the unit, and in equal ratios above it.
        self._unit = finest_width(survey)
        band = _SMOOTH_BAND if equations.scaled_loss else _KINKED_BAND
        if equations.closes:
            self._unit *= _RUIN_UNIT
            band = _RUIN_BAND

        z, rates = equations.jumps.rule(band * layout.loss_step, equations.order, survey.z.all)
        if not z.size:  # one mark that never comes stands for no catastrophes
            z = np.ones(1)
            rates = np.zeros(1)
        self.marks = z, rates
        state = prices[..., None], z, hedges[:, None]
        losses = expand(equations.loss(*state), *state)
        self.compensator = losses @ rates

        eta = np.clip(equations.price_jump(z), *survey.price_jumps)
        self.etas = _shifts(eta, layout.loss_step)
        by_shift = rates * lagrange(self.etas, eta).T
        # The compensator has no shift. Each shifted G brings one, which is taken back here.
        moved = np.vstack([-by_shift[1:].sum(axis=0), by_shift[1:]])
        self.arrivals = moved.sum(axis=1)
        self.drift = -(moved @ losses.mT)[..., None, :]

        weights = self._spread(losses.reshape(-1, z.size), by_shift)
        sizes = self._size(np.arange(weights.shape[1], dtype=float))
        mix, basis = self._compress(sizes, weights)
        mix = mix.reshape(self.etas.size, *self.compensator.shape, len(basis))
        self.mix = mix.transpose(1, 2, 0, 4, 3)
        if equations.closes:
            self.matrices, self.ruin = self._assemble_with_ruin(basis)
        else:
            self.matrices = self._assemble(sizes, basis)
            self.ruin = np.zeros((layout.y.nodes.size, layout.x.nodes.size, len(basis)))

    def _size(self, place: Array) -> Array:
        """The size of the loss at a place on the grid, whose nodes are the whole numbers."""
        return self._unit * np.sinh(self._layout.loss_step * place)

    def _place(self, size: Array) -> Array:
        return np.arcsinh(size / self._unit) / self._layout.loss_step

    def _spread(self, losses: Array, by_shift: Array) -> Array:
        """The variance of each row of ``losses`` shared out on the grid, for each shift in turn."""
        last_cell = max(int(self._place(losses.max())), _BEHIND)
        count = last_cell - _BEHIND + _STENCIL
        blocks = np.array_split(losses, math.ceil(losses.size / _BLOCK))
        weights = [_by_size(block, self._place(block), by_shift, count) for block in blocks]
        return np.hstack(weights).reshape(-1, count)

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
        equations = self._survey.equations
        length = self._survey.scales.length
        distances = sizes[1::2]
        sizes = np.maximum(sizes, sizes[1] / 100)[:, None]  # G at 0 is its limit
        # The start of the cost is blurred as W is: by diffusion, and by the price.
        blur = np.hypot(finest_width(self._survey) / 2, _BLUR * distances)
        before = blur * np.logaddexp(0.0, -distances / blur)  # the shortfall, whose square costs
        after = blur * np.logaddexp(0.0, (sizes - distances) / blur)
        slope = 2 * before * expit(-distances / blur)
        costs = (after**2 - before**2 - sizes * slope) / sizes**2
        growth = (1 + sizes / length) ** (max(equations.growth[0], 1.0) - 2)
        tests = [growth, growth * costs]
        if equations.closes:
            ruined = expit(np.log(sizes / distances) / _BLUR)
            tests.append(ruined * (length / np.maximum(sizes, self._unit)) ** 2)
        return np.hstack(tests)

    def _assemble(self, sizes: Array, basis: Array) -> Array:
        """For each row of ``basis``, the matrix of that combination of G over the sizes."""
        x = self._layout.x.nodes
        centre = self._survey.scales.centre
        landing = x - sizes[1:, None]
        columns, weights = self._layout.x.stencils(np.maximum(landing, x[0]))
        # Left of the mesh, W continues as the power with which the cost grows. No jump is clamped.
        beyond = np.maximum((centre - landing) / (centre - x[0]), 1.0)
        weights *= beyond[..., None] ** self._survey.equations.growth[0]
        # One row for each size: the flattened matrix that reads W where that loss lands.
        columns += x.size * np.arange(x.size)[:, None]
        starts = weights[0].size * np.arange(sizes.size)
        shape = len(landing), x.size**2
        landings = sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape)

        # A weight is a variance, so over l^2 it is a rate. The size 0 is pure diffusion.
        rates = basis[:, 1:] / sizes[1:] ** 2
        landed = (rates @ landings).reshape(-1, x.size, x.size)
        local = np.column_stack([-rates.sum(axis=1), rates @ sizes[1:], basis[:, 0] / 2])
        return landed + np.tensordot(local, [np.eye(x.size), self._slope, self._curvature], 1)

    def _assemble_with_ruin(self, basis: Array) -> tuple[Array, Array]:
        """The matrices of the losses that a firm survives, and the cost of the others."""
        equations = self._survey.equations
        mesh = self._layout.x
        prices = self._layout.y.points[:, None]
        density = _density(basis)
        breaks = self._survey.x.all
        rough = np.append(breaks[breaks < equations.barrier], mesh.edges)

        matrices = np.multiply.outer(basis[:, :_DIFFUSING].sum(axis=1), self._curvature / 2)
        ruin = []
        for i, x in enumerate(mesh.nodes):
            # A Gauss rule over the grid of sizes. It is cut at the losses that land on a break of
            # the cost at ruin, on the ruin level, or on another edge: W may rise within a thin
            # layer above that level, which the rule would step over.
            cuts = self._place(x - rough).clip(0, density.x[-1])
            places, widths = gauss(np.union1d(density.x, cuts), 3)
            sizes = self._size(places)
            rates = density(places) * (widths / sizes**2)[:, None]
            survived = np.searchsorted(sizes, x - equations.barrier)

            # The terms of G: W where a survivor lands, the compensator, and less W here. Where the
            # firm does not survive, the cost at ruin takes the place of the first.
            matrices[:, i] += rates[:survived].T @ mesh.interpolation(x - sizes[:survived])
            matrices[:, i] += np.outer(sizes @ rates, self._slope[i])
            matrices[:, i, i] -= rates.sum(axis=0)
            state = x - sizes[survived:], prices
            ruin.append(expand(equations.cost_at_ruin(*state), *state) @ rates[survived:])
        return matrices, to_nodes(self._layout.y, np.stack(ruin, axis=1), 0)


def _density(basis: Array) -> PPoly:
    """The rows of ``basis``, but for the sizes that diffuse, as quintics between the nodes."""
    padded = np.pad(basis[:, _DIFFUSING:], [(0, 0), (_DIFFUSING + _BEHIND, _STENCIL - 1)])
    stencils = sliding_window_view(padded, _STENCIL, axis=1)
    falling_powers = (stencils @ _FROM_POWERS.T).T[::-1]
    return PPoly(falling_powers, np.arange(stencils.shape[1] + 1))


def interpolation_nodes(low: float, high: float, step: float) -> Array:
    """Chebyshev nodes for a shift of the log price, enough to match a grid of this ``step``.

    Their error falls faster than any power, so their number grows only as a root.
    """
    if high - low < 1e-12:
        return np.array([low])
    count = 2 + math.ceil(1.6 * math.sqrt((high - low) / step))
    return chebyshev_points(low, high, count)


def _by_size(losses: Array, place: Array, by_shift: Array, count: int) -> Array:
    """For each shift, the weights of each row of ``losses`` on ``count`` sizes, end to end.

    A loss gives each of six sizes a weight that is a quintic in its offset from its cell. So the
    powers of the offsets are summed by cell first, and turned into weights once.
    """
    first = np.clip(place.astype(np.intp) - _BEHIND, 0, count - _STENCIL)  # of the six sizes
    offset = place - first - _BEHIND
    cells = (first + count * np.arange(len(losses))[:, None]).ravel()
    total = count * len(losses)
    weights = np.zeros((len(by_shift), total))
    for row, rates in zip(weights, by_shift, strict=True):
        term = rates * losses**2
        moments = []
        for _ in range(_STENCIL):
            moments.append(np.bincount(cells, term.ravel(), total))
            term *= offset
        for node, shares in enumerate(_FROM_POWERS.T @ moments):
            row[node:] += shares[: total - node]
    return weights


def _shifts(eta: Array, step: float) -> Array:
    """Nodes that cover the price jumps, with 0 first; the jumps themselves, if they are fewer."""
    nodes = interpolation_nodes(eta.min(initial=0.0), eta.max(initial=0.0), step)
    own = np.union1d(eta, 0.0)
    if own.size <= nodes.size:
        nodes = own
    return np.append(0.0, np.delete(nodes, np.abs(nodes).argmin()))
