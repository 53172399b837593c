"""Catastrophes on a grid: where each takes the state, and at what rate.

A mark z moves (x, y) to (x - loss(y, z, u), y + price_jump(z)). :func:`shares` divides that landing
between the nodes around it so that its mean is kept, and clamps it to the edge of the grid.

The rest of this file keeps the matrices few. Pairs (u, y) that lose the same at every mark are of
one *kind*, and share a matrix. The benchmark's loss sees them only through e^y h(u), so a few
hundred kinds serve many thousand pairs. If the industry moves the price P, matrices are built only
on the *rungs* of a ladder in log P, and a price is shared between the two rungs around it.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from .._support.arrays import TINY, Array, cells, expand
from .._support.memory import require_memory
from ..model.equations import Equations
from ..model.survey import Survey
from .grid import Grid

_RUNG = 0.05  # apart in log P; sharing a price then overstates a variance by 0.13% at most
_RUNGS_KEPT = 16  # in memory, which spans a doubling of the price


def shares(nodes: Array, points: Array, rates: Array | float) -> Array:
    """The rate of landing on each node, for each row of ``points`` reached at ``rates``."""
    cell, upper = cells(nodes, points)
    size = len(points) * nodes.size
    cell = (cell + np.arange(0, size, nodes.size)[:, None]).ravel()
    total = np.zeros(size)
    np.add.at(total, cell, ((1 - upper) * rates).ravel())
    np.add.at(total[1:], cell, (upper * rates).ravel())
    return total.reshape(-1, nodes.size)


class Marks:
    """The grid's rule for nu.

    Attributes
    ----------
    z, rates, arrivals, eta
        The marks that jump, their yearly rates and the sum of those, and their price jumps.
    small
        A rule for the marks that diffuse. Only infinite activity has any.
    kept
        The share of the mean mark that the two rules keep.
    """

    def __init__(self, equations: Equations, grid: Grid) -> None:
        large, self.small = equations.jumps.split(_most_arrivals(equations, grid))
        rule = large.quadrature(grid.nz, grid.z_max)
        self.z = rule.nodes
        self.rates = rule.weights
        self.arrivals = float(self.rates.sum())
        self.eta = equations.price_jump(self.z)
        mean = equations.jumps.moment(1)
        cut_off = large.moment(1) - self.rates @ self.z
        self.kept = 1 - cut_off / mean if 0 < mean < math.inf else 1.0


def _most_arrivals(equations: Equations, grid: Grid) -> float:
    """How many marks a year may jump, if there are infinitely many.

    The lost skewness of those that diffuse is an error, and so is the upwinded compensator of the
    others. A loss near the root of the mesh width balances the two.
    """
    model = equations.model
    jumps = equations.jumps
    if math.isfinite(jumps.rate):
        return math.inf
    z = np.geomspace(jumps.edges[0], grid.z_max, 1000)
    width = math.sqrt(np.diff(grid.x).min() * equations.unit)
    felt = equations.loss(model.y0, z, 0.0) > width / 4
    least_felt = np.where(felt, z, grid.z_max).min()
    return max(jumps.moment(0, least_felt), 1 / model.horizon)


def rungs_around(log_price: float) -> dict[int, float]:
    """The one or two rungs that share a price, each with its share."""
    below, upper = divmod(log_price / _RUNG, 1)
    return {int(below) + k: share for k, share in enumerate([1 - upper, upper]) if share}


def ladder(
    survey: Survey, grid: Grid, marks: Marks, is_open: np.ndarray
) -> Callable[[int], "Catastrophes"]:
    """The catastrophes on any rung, as a function that builds them when they are first needed."""
    return lru_cache(_RUNGS_KEPT)(partial(Catastrophes, survey, grid, marks, is_open))


class Catastrophes:
    """The catastrophes on one rung of price. They strike only the nodes of x that are open.

    Attributes
    ----------
    variance
        What the small marks add to the variance of X at an arrival factor of 1, indexed [u, y, 1].
    kind, losses
        The kind of each pair [u, y], and the losses [kind, mark].
    """

    def __init__(
        self, survey: Survey, grid: Grid, marks: Marks, is_open: np.ndarray, rung: int
    ) -> None:
        self._grid = grid
        self._marks = marks
        self._open = is_open
        equations = survey.equations
        y = grid.y[:, None] + rung * _RUNG
        u = np.linspace(0.0, equations.model.u_max, grid.nu + 1)[:, None, None]
        losses = expand(equations.loss(y, marks.z, u), y, marks.z, u)
        self.kind, self.losses = _kinds(losses)

        small, small_rates = marks.small
        small_losses = expand(equations.loss(y, small, u), y, small, u)
        self.variance = small_losses**2 @ small_rates[:, None]

        # The compensator is the rule's own, and other income is cut back as the rule cuts the mean.
        calm = marks.kept * equations.net_income(y, u, 0.0, survey.mean_factor)
        stormy = marks.kept * equations.net_income(y, u, 1.0, survey.mean_factor)
        self._steady_income = calm
        self._seasonal_income = losses @ marks.rates[:, None] + (stormy - calm)

    def income(self, season: float) -> Array:
        """What catastrophes add to the drift of X at this arrival factor, indexed [u, y, 1]."""
        return self._steady_income + season * self._seasonal_income

    def after(self, value: Array) -> Array:
        """The sum over marks of the rate times the value at the landing, indexed [u, y, x]."""
        ny, nx = value.shape
        block, slot, row_of = self._blocks
        lifted = (self._lift @ value.ravel()).reshape(ny, -1)
        columns = lifted[row_of].transpose(0, 2, 1)  # [block, landing, slot]
        sums = self._table @ columns.reshape(-1, row_of.shape[1])
        return sums.reshape(len(row_of), nx, -1)[block, :, slot]

    def matrix(self, policy: np.ndarray, weight: float) -> sparse.csr_array:
        """``weight`` times the rates from state to state, under ``policy``."""
        ny, nx = policy.shape
        width = self._lift.shape[0] // ny
        j = np.arange(ny)[:, None]
        block = self._blocks[0][policy, j]
        rows = self._table[(block * nx + np.arange(nx)).ravel()]
        rows.data *= weight
        # Each row moves from the columns of its block to those of its own y.
        shift = ((j - block) * width).astype(rows.indices.dtype)
        rows.indices += np.repeat(shift, np.diff(rows.indptr))
        rates = sparse.csr_array((rows.data, rows.indices, rows.indptr), (ny * nx, ny * width))
        return rates @ self._lift if self._marks.eta.any() else rates

    @cached_property
    def _shifts(self) -> tuple[Array, Array]:
        """The price jumps, shared between whole steps in y: those, and the rates [shift, mark]."""
        marks = self._marks
        step = np.diff(self._grid.y).mean()
        reach = math.ceil(np.abs(marks.eta).max(initial=0.0) / step) + 1
        shifts = step * np.arange(-reach, reach + 1)
        rates = shares(shifts, marks.eta[:, None], marks.rates[:, None]).T
        used = rates.any(axis=1) | (shifts == 0)
        return shifts[used], rates[used]

    @cached_property
    def _lift(self) -> sparse.csr_array:
        """The matrix that takes V[y, x] to V[y + shift, x], indexed [y, shift, x]."""
        y = self._grid.y
        shifted = y[:, None] + self._shifts[0]
        in_y = shares(y, shifted.reshape(-1, 1), 1.0)
        return sparse.kron(in_y, sparse.eye_array(self._grid.x.size), format="csr")

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs of a kind are dealt into blocks of equal size, each served by one matrix product.

        Returns the block and the slot of each pair [u, y], and the y that each [block, slot] reads.
        """
        ny = self._grid.y.size
        distinct, place = np.unique(self.kind * ny + np.arange(ny), return_inverse=True)
        kinds, rows = np.divmod(distinct, ny)
        size = math.ceil(distinct.size / len(self.losses))
        rank_in_kind = np.arange(distinct.size) - np.searchsorted(kinds, kinds)
        slot = rank_in_kind % size
        block = np.cumsum(slot == 0) - 1
        row_of = np.zeros((block[-1] + 1, size), int)
        row_of[block, slot] = rows
        return block[place], slot[place], row_of

    @cached_property
    def _table(self) -> sparse.csr_array:
        """For each block in turn, down the diagonal: the rates from x to [shift, x]."""
        block, _, row_of = self._blocks
        count = len(row_of)
        nx = self._grid.x.size
        rates = self._shifts[1]
        width = len(rates) * nx
        # A row has two entries for each mark, or on average half of the columns if that is less.
        entries = count * nx * min(width / 2, 2.0 * np.count_nonzero(rates))
        require_memory(30.0 * entries, f"the jump matrices for {count} pairs (u, y)")

        kinds = np.empty(count, int)
        kinds[block] = self.kind
        matrix_of = lru_cache(1)(self._matrix_of)  # the blocks of a kind follow one another
        rows = []
        for n, kind in enumerate(kinds):
            own = matrix_of(kind)
            moved = own.data, own.indices + n * width, own.indptr
            rows.append(sparse.csr_array(moved, (nx, count * width)))
        return sparse.vstack(rows, format="csr")

    def _matrix_of(self, kind: int) -> sparse.csr_array:
        """The rates from x to [shift, x], for one kind."""
        x = self._grid.x
        by_shift = []
        for rates in self._shifts[1]:
            landings = x[:, None] - self.losses[kind, rates > 0]
            by_shift.append(shares(x, landings, rates[rates > 0]))
        matrix = np.hstack(by_shift)
        matrix[~self._open] = 0.0
        return _compressed(matrix)


def _compressed(matrix: Array) -> sparse.csr_array:
    """``sparse.csr_array(matrix)``, without its detour through coordinates."""
    rows, width = matrix.shape
    entries = np.flatnonzero(matrix != 0)
    starts = np.searchsorted(entries, width * np.arange(rows + 1))
    columns = np.int32(entries % width)
    return sparse.csr_array((matrix.take(entries), columns, np.int32(starts)), matrix.shape)


def _kinds(losses: Array) -> tuple[np.ndarray, Array]:
    """For losses [u, y, mark]: the kind of each pair [u, y], and the losses of each kind."""
    # Two arbitrary averages tell rows apart, much faster than comparing them mark by mark.
    largest = losses.max(axis=(0, 1)) + 1e-100
    weights = np.random.default_rng(0).uniform(1, 2, (largest.size, 2))
    averages = losses @ (weights / largest[:, None])
    fingerprints = np.round(np.log(averages + TINY), 11) @ [1, 1j]  # equal but for rounding
    _, first, kind = np.unique(fingerprints, return_index=True, return_inverse=True)
    return kind, losses[np.unravel_index(first, kind.shape)]
