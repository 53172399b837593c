"""Catastrophes on a grid: where each takes the state, and at what rate.

A mark z moves (x, y) to (x - loss(y, z, u), y + price_jump(z)). That landing is shared between the
nodes around it so that its mean is kept, and beyond the grid it is clamped to the edge.

Pairs (u, y) that lose the same at every mark are of one *kind* and share a matrix of rates. The
benchmark's loss sees them only through e^y h(u), so a few hundred kinds serve many thousand pairs.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._support.arrays import Array, cells, expand
from .._support.memory import require_memory
from .._support.quadrature import Rule
from ..model.equations import Equations
from ..model.survey import Survey
from .grid import Grid


def landings(nodes: Array, points: Array, rates: Array | float) -> Array:
    """The rate of landing on each node, for each row of ``points`` reached at ``rates``."""
    cell, upper = cells(nodes, points)
    size = len(points) * nodes.size
    cell = (cell + np.arange(0, size, nodes.size)[:, None]).ravel()
    total = np.zeros(size)
    np.add.at(total, cell, ((1 - upper) * rates).ravel())
    np.add.at(total[1:], cell, (upper * rates).ravel())
    return total.reshape(-1, nodes.size)


class Marks(NamedTuple):
    """The marks that jump, those that diffuse, and the share of the mean mark that they keep."""

    large: Rule
    small: Rule
    kept: float


def marks(equations: Equations, grid: Grid) -> Marks:
    """The grid's rule for nu.

    Only infinite activity has marks that diffuse. Their lost skewness is an error, and so is the
    upwinded compensator of the others; a loss near the root of the mesh width balances the two.
    """
    model, jumps, most = equations.model, equations.jumps, math.inf
    if math.isinf(jumps.rate):
        z = np.geomspace(jumps.edges[0], grid.z_max, 1000)
        width = math.sqrt(np.diff(grid.x).min() * equations.unit)
        felt = equations.loss(model.y0, z, 0.0) > width / 4
        most = max(jumps.moment(0, np.where(felt, z, z[-1]).min()), 1 / model.horizon)
    large, small = jumps.split(most)
    rule, mean = large.quadrature(grid.nz, grid.z_max), jumps.moment(1)
    kept = 1 - (large.moment(1) - rule.weights @ rule.nodes) / mean if 0 < mean < math.inf else 1.0
    return Marks((rule.nodes, rule.weights), small, float(kept))


class Catastrophes:
    """The catastrophes at one level of price, log P.

    Attributes
    ----------
    income, variance
        What they add to the drift and to the variance of X at an arrival factor of 1, indexed
        [u, y, 1].
    steady_income
        The income that no season changes, which comes on top.
    kind, losses
        The kind of each pair [u, y], and the losses [kind, mark].
    """

    def __init__(self, survey: Survey, grid: Grid, marks: Marks, log_price: float) -> None:
        equations = survey.equations
        (z, rates), y = marks.large, grid.y[:, None] + log_price
        u = np.linspace(0.0, equations.model.u_max, grid.nu + 1)[:, None, None]
        losses, small = (expand(equations.loss(y, at, u), y, at, u) for at in (z, marks.small[0]))
        # The compensator is the rule's own, and other income is cut back as the rule cuts the mean.
        calm, stormy = (equations.net_income(y, u, f, survey.mean_factor) for f in (0.0, 1.0))
        self.steady_income = marks.kept * calm
        self.income = losses @ rates[:, None] + marks.kept * (stormy - calm)
        self.variance = small**2 @ marks.small[1][:, None]
        self._x, self._y, self._rates = grid.x, grid.y, rates
        self._eta = equations.price_jump(z)
        # Two arbitrary averages tell rows apart, much faster than comparing them mark by mark.
        weights = np.random.default_rng(0).uniform(1, 2, (rates.size, 2))
        sums = losses @ (weights / (losses.max(axis=(0, 1)) + 1e-100)[:, None])
        prints = np.round(np.log(sums + 1e-300), 11) @ [1, 1j]
        _, first, self.kind = np.unique(prints, return_index=True, return_inverse=True)
        self.losses = losses[np.unravel_index(first, prints.shape)]

    def after(self, v: Array) -> Array:
        """The sum over marks of the rate times v at the landing, for all controls: [u, y, x]."""
        (block, slot, readers), lines = self._blocks, self._lift @ v.ravel()
        columns = lines.reshape(self._y.size, -1)[readers].transpose(0, 2, 1)
        sums = self._table @ columns.reshape(-1, readers.shape[1])
        return sums.reshape(len(readers), self._x.size, -1)[block, :, slot]

    def matrix(self, policy: np.ndarray, weight: float) -> sparse.csr_array:
        """``weight`` times the rates from state to state, for the control indices ``policy``."""
        (ny, nx), width = policy.shape, self._lift.shape[0] // self._y.size
        j = np.arange(ny)[:, None]
        block = self._blocks[0][policy, j]
        rows = self._table[(block * nx + np.arange(nx)).ravel()]
        moved = np.repeat(((j - block) * width).astype(rows.indices.dtype), np.diff(rows.indptr))
        rows.data *= weight
        rows.indices += moved  # from the columns of the block to those of the state's own y
        rates = sparse.csr_array((rows.data, rows.indices, rows.indptr), (ny * nx, ny * width))
        return rates @ self._lift if self._eta.any() else rates

    @cached_property
    def _shifts(self) -> tuple[Array, Array]:
        """The price jumps, shared between whole steps in y: those, and the rates [shift, mark]."""
        step = np.diff(self._y).mean()
        reach = math.ceil(np.abs(self._eta).max(initial=0.0) / step) + 1
        shifts = step * np.arange(-reach, reach + 1)
        rates = landings(shifts, self._eta[:, None], self._rates[:, None]).T
        used = rates.any(axis=1) | (shifts == 0)
        return shifts[used], rates[used]

    @cached_property
    def _lift(self) -> sparse.csr_array:
        """The matrix that takes v[y, x] to v[y + shift, x], indexed [y, shift, x]."""
        shifted = landings(self._y, (self._y[:, None] + self._shifts[0]).reshape(-1, 1), 1.0)
        return sparse.kron(shifted, sparse.eye_array(self._x.size), format="csr")

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of a kind are dealt into blocks of equal size, each served by one matrix product.

        Returns the block and the slot of each pair [u, y], and the y that each [block, slot] reads.
        """
        ny = self._y.size
        pairs, pair = np.unique(self.kind * ny + np.arange(ny), return_inverse=True)
        kinds, size = pairs // ny, math.ceil(pairs.size / len(self.losses))
        slot = (np.arange(pairs.size) - np.searchsorted(kinds, kinds)) % size
        block = np.cumsum(slot == 0) - 1
        readers = np.zeros((block[-1] + 1, size), int)
        readers[block, slot] = pairs % ny
        return block[pair], slot[pair], readers

    @cached_property
    def _table(self) -> sparse.csr_array:
        """For each block in turn, down the diagonal: the rates from x to [shift, x]."""
        (block, _, readers), x, rates = self._blocks, self._x, self._shifts[1]
        entries = len(readers) * x.size * min(len(rates) * x.size / 2, 2 * float((rates > 0).sum()))
        require_memory(30.0 * entries, f"the jump matrices for {len(readers)} pairs (u, y)")
        kinds, width, rows = np.empty(len(readers), int), len(rates) * x.size, []
        kinds[block] = self.kind
        for n, kind in enumerate(kinds):
            if n == 0 or kind != kinds[n - 1]:
                losses = self.losses[kind]
                parts = [landings(x, x[:, None] - losses[w > 0], w[w > 0]) for w in rates]
                own = sparse.csr_array(np.hstack(parts))
            moved = own.data, own.indices + n * width, own.indptr
            rows.append(sparse.csr_array(moved, (x.size, len(kinds) * width)))
        return sparse.vstack(rows, format="csr")
