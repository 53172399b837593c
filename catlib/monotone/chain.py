"""The controlled Markov chain that the scheme puts in place of the jump diffusion.

Drift moves to the neighbour it points at, diffusion to both neighbours, and a jump to the two nodes
around its landing point. The drift in x is upwinded together with the compensator. All rates are
non-negative, so the generator L has zero row sums and (1 + delta dt) I - dt L is an M-matrix.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtr

from ..arrays import Array, within
from ..memory import require_memory
from ..model import Model
from . import kernels
from .grid import Grid


class Chain:
    """The chain of ``model`` on ``grid``. ``copies`` arrays over time and state will be kept."""

    def __init__(self, model: Model, grid: Grid, copies: int = 1) -> None:
        self.model, self.grid = model, grid
        self.shape = grid.y.size, grid.x.size
        self.dt = model.horizon / grid.nt
        self.times = np.linspace(0.0, model.horizon, grid.nt + 1)
        self.controls = np.linspace(0.0, model.u_max, grid.nu + 1)
        self.rule = model.jumps.quadrature(grid.nz, grid.z_max)

        y, u = grid.y[:, None], self.controls
        scale = np.exp(y) * model.retention(u)
        _, kept, which = np.unique(
            np.round(np.log(scale + 1e-300), 11), return_index=True, return_inverse=True
        )
        start, table, clamped = self._jump_rows(scale.ravel()[kept], copies)
        per_down, per_up, x_down, x_up = _neighbours(grid.x, model.sigma_x)
        per_south, per_north, y_down, y_up = _neighbours(grid.y, model.sigma_i)
        pull = model.kappa * (model.theta - grid.y)
        income = model.loss_income(y, u, float(self.rule.weights @ self.rule.nodes))
        self.rates = kernels.Rates(
            drift=model.r * grid.x + model.premium,
            push=income - model.hedging_cost(u),
            per_up=per_up,
            per_down=per_down,
            x_up=x_up,
            x_down=x_down,
            y_up=y_up + np.maximum(pull, 0.0) * per_north,
            y_down=y_down + np.maximum(-pull, 0.0) * per_south,
            cost=model.hedging_cost(u),
            arrivals=float(self.rule.weights.sum()),
            scale=which.reshape(scale.shape),
            start=start,
            table=table,
            clamped=clamped,
        )

    def _jump_rows(self, scales: Array, copies: int) -> tuple[np.ndarray, Array, Array]:
        x, index = np.array(self.grid.x), np.arange(self.grid.x.size)
        uniform = np.ptp(np.diff(x)) < 1e-10 * (x[1] - x[0])
        lengths = -(-index // kernels.PAD) * kernels.PAD
        start = index[::-1].copy() if uniform else np.cumsum(lengths) - lengths
        width = int((start + lengths).max()) + kernels.PAD
        states = (10.0 * copies * (self.grid.nt + 1) + 200) * math.prod(self.shape)
        require_memory(states + 8.0 * scales.size * (width + x.size), repr(self.grid))

        table, clamped = np.zeros((scales.size, width)), np.zeros((scales.size, x.size))
        for s, row, edge in zip(scales, table, clamped, strict=True):
            first = x.size - 1 if uniform else 0
            kernels.fill_rows(x, s * self.rule.nodes, self.rule.weights, start, row, edge, first)
            if uniform:  # the other rows are the end of the last, and what falls off is clamped
                edge[-2::-1] = edge[-1] + np.cumsum(row[: x.size - 1])
        return start, table, clamped

    @property
    def top_rate(self) -> float:
        """A bound on the rate of leaving any state under any control."""
        r = self.rates
        up = np.maximum(r.drift + r.push.max(axis=1, keepdims=True), 0.0) * r.per_up
        down = np.maximum(-r.drift - r.push.min(axis=1, keepdims=True), 0.0) * r.per_down
        leaving = np.maximum(up, down) + r.x_up + r.x_down + (r.y_up + r.y_down)[:, None]
        return float(leaving.max()) + r.arrivals

    def padded(self, field: ArrayLike) -> Array:
        """A copy of ``field`` with the columns of zeros that the kernels read past its end."""
        out = np.zeros((self.shape[0], self.shape[1] + kernels.PAD + 1))
        out[:, : self.shape[1]] = field
        return out

    def initial_law(self) -> Array:
        """The initial distribution, shared between nodes as a jump's landing is."""
        model, grid = self.model, self.grid
        in_y = _shares("y0", grid.y, model.y0, model.y0_sd)
        return np.outer(in_y, _shares("x0", grid.x, model.x0, model.x0_sd))

    def generator(self, policy: ArrayLike) -> sparse.csr_array:
        """L as a sparse matrix, for indices into ``controls``; state (j, i) has row j * nx + i."""
        r, (ny, nx) = self.rates, self.shape
        require_memory(40.0 * ny * nx * nx, f"the generator of {self.grid}")
        k = np.broadcast_to(np.asarray(policy), self.shape)
        if k.dtype.kind not in "iu" or k.min() < 0 or k.max() > self.grid.nu:
            raise ValueError(f"policy must hold control indices from 0 to {self.grid.nu}")
        rows, columns = np.tril_indices(nx, -1)
        blocks = []
        for j in range(ny):
            beta, scale = r.drift + r.push[j, k[j]], r.scale[j, k[j]]
            block = np.diag((r.x_up + np.maximum(beta, 0) * r.per_up)[:-1], 1)
            block += np.diag((r.x_down + np.maximum(-beta, 0) * r.per_down)[1:], -1)
            block[rows, columns + 1] += r.table[scale[rows], r.start[rows] + columns]
            block[:, 0] += r.clamped[scale, np.arange(nx)]
            blocks.append(sparse.csr_array(block))
        in_y = sparse.diags_array([r.y_down[1:], r.y_up[:-1]], offsets=[-1, 1])
        moves = sparse.block_diag(blocks) + sparse.kron(in_y, sparse.eye_array(nx))
        return sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=1)))


def check_monotone(generator: sparse.sparray, grid: Grid) -> None:
    """Raise, naming the state, if ``generator`` has a negative rate or a row that leaks."""
    entries = sparse.coo_array(generator)
    rates = np.where(entries.row == entries.col, 0.0, entries.data)
    leaks = np.abs(entries.sum(axis=1))
    if rates.min(initial=0.0) < 0:
        row, fault = entries.row[rates.argmin()], f"has the negative rate {rates.min():.3g}"
    elif leaks.max() > 1e-12 * np.abs(entries.data).max(initial=0.0):
        row, fault = leaks.argmax(), f"has rates that sum to {leaks.max():.3g}, not 0"
    else:
        return
    j, i = divmod(int(row), grid.x.size)
    raise ValueError(f"not monotone: the state x = {grid.x[i]:g}, y = {grid.y[j]:g} {fault}")


def _neighbours(nodes: Array, sigma: float) -> tuple[Array, Array, Array, Array]:
    """Rates down and up, for unit drift and for diffusion. A move off the grid stays put."""
    gaps = np.diff(nodes)
    per_down, per_up = np.append(0.0, 1 / gaps), np.append(1 / gaps, 0.0)
    span = np.append(gaps[0], gaps) + np.append(gaps, gaps[-1])
    return per_down, per_up, sigma**2 * per_down / span, sigma**2 * per_up / span


def _shares(name: str, nodes: Array, mean: float, sd: float) -> Array:
    """The expected hat functions of a normal variable; an end node also takes the tail."""
    label = f"{name} +- 3 {name}_sd" if sd else name
    within(label, [mean - 3 * sd, mean + 3 * sd], (nodes[0], nodes[-1]), "use a wider grid")
    score = np.abs(nodes - mean) / max(sd, 1e-100)
    blur = sd * (np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi) - score * ndtr(-score))
    gaps = np.diff(nodes)
    above = np.clip((mean - nodes[:-1]) / gaps, 0.0, 1.0) - np.diff(blur) / gaps
    return -np.diff(above, prepend=1.0, append=0.0)
