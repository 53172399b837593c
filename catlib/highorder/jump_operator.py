"""The compensated jump operator, for any loss and any measure, as a few matrices.

A jump enters through the size l of its loss::

    J(y, u) W(x) = integral of l^2 G(x, l) nu(dz),   G = [W(x - l) - W(x) + l W'(x)] / l^2

G is smooth in l, and tends to W''/2, so small marks act as diffusion however many they are. It is
interpolated from one grid of sizes, and each pair (y, u) becomes a row of weights on that grid.
These rows are nearly dependent, as a change in y or u only shifts them. So a singular value
decomposition leaves a few basic rows, each of which is assembled into a matrix::

    J(y, u) = sum over k of mix[y, k, u] matrices[k]

Nothing here asks whether the loss is a multiple of the mark. If it is, fewer matrices are found.
"""

import math

import numpy as np
from scipy import sparse
from scipy.special import expit

from .._support.arrays import Array
from ..model.equations import Equations
from .elements import lagrange
from .layout import Layout
from .window import Window

# Sizes are interpolated by quintics. Column j of the matrix holds the powers of node j's weight.
_STENCIL = np.arange(6)
_FROM_POWERS = np.linalg.inv(np.vander(_STENCIL - 2.0, increasing=True))


class JumpOperator:
    """J on a layout, for the log prices ``prices`` (any shape) and the ``hedges``.

    If prices jump, W is read at y + eta(z). That is interpolated between a few shifts ``etas``, of
    which the first is 0, and the operator is a sum over them.

    Attributes
    ----------
    matrices
        Indexed [k, x, x]. They leave out the term in W', which ``drift`` holds.
    mix, drift
        The weights of the matrices, indexed [eta, ..., u, k], and of W', indexed [eta, ..., u].
    arrivals
        For each shift, the rate of the move from W(y) to W(y + eta).
    """

    def __init__(
        self,
        equations: Equations,
        view: Window,
        plan: Layout,
        derivatives: tuple[Array, Array],
        prices: Array,
        hedges: Array,
    ) -> None:
        self._equations, self._plan, self._step = equations, plan, plan.loss_step
        # Where the loss bends in the mark, the rule must be finer than the grid of sizes.
        fineness = 0.7 if "loss" in equations.overrides else 1.2
        z, rates = equations.jumps.rule(fineness * self._step, equations.order, view.bends_z)
        if not z.size:  # no catastrophes
            z, rates = np.ones(1), np.zeros(1)
        losses = equations.loss(prices[..., None, None], z, hedges[:, None])
        losses = np.broadcast_to(losses, (*prices.shape, hedges.size, z.size))

        eta = np.clip(equations.price_jump(z) + 0 * z, *view.price_jumps)
        self.etas = _shifts(eta, self._step)
        shares = lagrange(self.etas, eta).T
        # The compensator has no shift. Each shifted G brings one, which is taken back here.
        moved = rates * shares
        moved[0] = -moved[1:].sum(axis=0)
        self.arrivals, self.drift = moved.sum(axis=1), -np.moveaxis(losses @ moved.T, -1, 0)

        # Sizes are equally spaced below the unit, and in equal ratios above it.
        self._unit = view.finest
        sizes, weights = self._spread(losses.reshape(-1, z.size), rates * shares)
        weights = weights.reshape(-1, sizes.size)
        mix, basis = self._compress(sizes, weights, view.length)
        self.mix = mix.reshape(self.etas.size, *losses.shape[:-1], len(basis))
        self.matrices = self._assemble(sizes, basis, *derivatives)

    def _spread(self, losses: Array, rates: Array) -> tuple[Array, Array]:
        """The grid of sizes, and each row's variance shared out on it, indexed [eta, row, size]."""
        place = np.arcsinh(losses / self._unit) / self._step
        count = max(int(place.max(initial=0.0)) + 4, _STENCIL.size)
        first = np.maximum(place.astype(np.intp) - 2, 0)
        offset, cells = place - first - 2, (first + count * np.arange(len(first))[:, None]).ravel()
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

    def _compress(self, sizes: Array, weights: Array, length: float) -> tuple[Array, Array]:
        """Factors of ``weights`` that act alike on functions like W.

        The test functions are the G of a cost that starts at each of some distances from x and
        grows as the model's does. Rows and tests are scaled so that errors are relative.
        """
        power = max(self._equations.growth[0], 1.0)
        distances, sizes = sizes[1::2], np.maximum(sizes, sizes[1] / 100)[:, None]
        # The start is blurred as W is by diffusion, and by the movement of the price.
        blur = np.hypot(self._unit / 2, 0.03 * distances)
        start, excess = (np.logaddexp(0.0, (s - distances) / blur) * blur for s in (0.0, sizes))
        slope = 2 * start * expit(-distances / blur)
        tests = np.hstack([1 + 0 * sizes, (excess**2 - start**2 - sizes * slope) / sizes**2])
        tests *= (1 + sizes / length) ** (power - 2)
        response = weights @ tests
        scale = np.abs(response[:, :1]) + 1e-2 * np.abs(response[:, 0]).max() + 1e-300
        response /= scale
        response /= np.abs(response).max(axis=0) + 1e-2
        rows, values, columns = np.linalg.svd(response, full_matrices=False)
        largest = np.abs(rows).max(axis=0) * values * np.abs(columns).max(axis=1)
        kept = rows[:, largest > self._plan.loss_tolerance]
        return kept * scale, kept.T @ (weights / scale)

    def _assemble(self, sizes: Array, basis: Array, slope: Array, bend: Array) -> Array:
        """For each row of ``basis``, the matrix of that combination of G over the sizes."""
        mesh, centre = self._plan.x, self._equations.model.x_crit
        x, n = mesh.nodes, mesh.nodes.size
        landing = x - sizes[1:, None]
        columns, weights = mesh.stencils(np.maximum(landing, x[0]))
        # Left of the mesh, W continues as the power with which the cost grows. No jump is clamped.
        beyond = np.maximum((centre - landing) / (centre - x[0]), 1.0)
        weights *= (beyond ** self._equations.growth[0])[..., None]
        columns += n * np.arange(n)[:, None]  # as indices into the flattened matrix
        starts = weights[0].size * np.arange(sizes.size)
        landings = sparse.csc_array(
            (weights.ravel(), columns.ravel(), starts), (n * n, sizes.size - 1)
        )

        rates = basis[:, 1:] / sizes[1:] ** 2
        local = np.column_stack([rates @ sizes[1:], basis[:, 0] / 2])
        matrices = local @ np.reshape([slope, bend], (2, -1))
        matrices += (landings @ rates.T).T
        matrices = matrices.reshape(-1, n, n)
        matrices[:, np.arange(n), np.arange(n)] -= rates.sum(axis=1, keepdims=True)
        return matrices


def interpolation_nodes(low: float, high: float, step: float) -> Array:
    """Chebyshev nodes for a shift of the log price, enough to match a grid of this ``step``."""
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
