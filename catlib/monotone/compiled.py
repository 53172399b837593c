"""The compiled sweeps: the same scheme, for large grids whose tables have a simple form.

The policy is improved by walking downhill from the last one, which finds the minimum only if the
Hamiltonian has one valley. So the sweep stops at checkpoints to try every control. Nodes with
several valleys are searched in full from then on, and a run of dates that missed one is done again.
After such a miss every date is a checkpoint.
"""

import numpy as np

from .._support.arrays import Array
from .._support.memory import require_memory
from .._support.progress import progress
from ..common.meanfield import Flow
from ..model import Means
from . import backward
from .catastrophes import landings
from .chain import Chain, Unsuited, means_at, steps

_MOST_UNCHECKED = 64  # dates between two checkpoints


class Accelerator:
    """The compiled sweeps of ``chain``. Raises :class:`Unsuited`, or ImportError without numba.

    The kernels need a drift a(x) + b(y, u), a volatility of x alone, a cost f(y, x) + c(u) plus a
    coupling without u, and finitely many jumps that neither move prices nor follow them. Nothing
    may change with the date, and no firm may close.
    """

    def __init__(self, chain: Chain) -> None:
        equations, grid, variance = chain.equations, chain.grid, np.array(chain.variance, ndmin=3)
        if equations.coupled and (equations.scarce or chain.hedge_is_averaged):
            raise Unsuited
        if equations.timed or equations.seasonal or chain.calendar.breaks.size:
            raise Unsuited
        if equations.closes or chain.marks.small[0].size:
            raise Unsuited
        if equations.price_jump(chain.marks.large[0]).any() or (variance != variance[0, 0]).any():
            raise Unsuited
        drift, push = _apart(chain.drift, (0, 1))
        state_cost, cost = _apart(equations.running(0.0, *chain.nodes), (0,))
        if (means := equations.typical_means) is not None:
            _coupling(chain, 0, means)
        from . import kernels

        self._kernels, self._state_cost, storms = kernels, state_cost[0], chain.rung(0)
        self._tables = kernels.Tables(
            drift[0, 0] + np.zeros(grid.x.size),
            (push + storms.steady_income + storms.income)[..., 0].T.copy(),
            steps(grid.x, -1.0, 0.0)[0],
            steps(grid.x, 1.0, 0.0)[1],
            *steps(grid.x, 0.0, variance[0, 0]),
            *chain.steps_in_y(1.0),
            cost.ravel() + np.zeros(grid.nu + 1),
            float(chain.marks.large[1].sum()),
            storms.kind.T.copy(),
            *self._jump_rows(grid.x, storms.losses, chain.marks.large[1]),
        )

    def _jump_rows(self, x: Array, losses: Array, rates: Array) -> tuple[np.ndarray, Array, Array]:
        """``start``, ``table`` and ``clamped`` of :class:`kernels.Tables`."""
        index, kinds, pad = np.arange(x.size), len(losses), self._kernels.PAD
        lengths = -(-index // pad) * pad
        uniform = np.ptp(np.diff(x)) < 1e-10 * (x[1] - x[0])
        start = index[::-1].copy() if uniform else np.cumsum(lengths) - lengths
        width = int((start + lengths).max()) + pad
        require_memory(8.0 * kinds * (width + x.size), f"the jump table of {kinds} pairs (u, y)")
        table = np.zeros((kinds, width))
        if uniform:  # the other rows are the end of the last, and what falls off is clamped
            last = landings(x, x[-1] - losses, rates)
            table[:, : x.size - 1] = last[:, 1:]
            return start, table, np.cumsum(last, axis=1)[:, ::-1].copy()
        clamped, (i, m) = np.empty((kinds, x.size)), np.tril_indices(x.size, -1)
        source, target = i * x.size + m + 1, start[i] + m
        for kind in range(kinds):
            rows = landings(x, x[:, None] - losses[kind], rates)
            table[kind, target], clamped[kind] = rows.take(source), rows[:, 0]
        return start, table, clamped

    def backward(
        self, chain: Chain, values: Array, policy: np.ndarray, flow: Flow | None, optimise: bool
    ) -> None:
        """Fill ``values``, and ``policy`` if asked to ``optimise``, back from the last date."""
        kernels, tables = self._kernels, self._tables
        (ny, nx), nt, dt = chain.shape, chain.grid.nt, chain.dt
        v, work = self._padded(np.zeros(chain.shape)), np.empty((ny, kernels.LAYERS, nx))
        # The nodes that are searched in full, and those at which a checkpoint found two valleys.
        rugged, found = np.ones(chain.shape, bool), np.zeros(chain.shape, bool)
        late, longest = nt, _MOST_UNCHECKED
        with kernels.loops() as loops, progress("backward sweep", nt) as bar:
            while late > 0:
                # The policy changes fastest near the horizon, so runs start short and grow.
                early = max(late - min(max(3 * (nt - late), 1), longest), 0)
                # What each step costs whatever the control. Without a flow, all steps cost alike.
                gained = np.empty((1 if flow is None else late - early, ny, nx))
                gained[:] = dt * self._state_cost
                for n, row in enumerate([] if flow is None else gained, early):
                    row += dt * _coupling(chain, n, means_at(flow, n) or {})
                largest = np.abs(values[late]).max() + max(gained.max(), -gained.min()) + 1e-12
                stuck = loops.march(
                    tables, values, policy, early, late, gained, largest, dt, chain.model.delta,
                    rugged, optimise, backward.MOST_CORRECTIONS, v, work,
                )  # fmt: skip
                if stuck >= 0:
                    residual = np.abs(work[:, kernels.RESIDUAL]).max()
                    raise backward.unconverged(chain, stuck, residual)
                if optimise:
                    slack = work[:, kernels.LIMIT] / dt
                    missed = loops.audit(tables, v, policy[early], slack, found) > slack
                    if (missed & ~rugged).any():
                        rugged |= _widen(found | missed)
                        longest = 1
                        continue
                    rugged[:] = _widen(found)
                bar.update(late - early)
                late = early
        if optimise:
            policy[nt] = policy[nt - 1]

    def spread(self, law: Array, policy: np.ndarray, dt: float, substeps: int) -> Array:
        """The law after so many explicit steps of length ``dt``."""
        with self._kernels.loops() as loops:
            moved = loops.spread(self._tables, self._padded(law), policy, dt, substeps)
        return moved[:, : law.shape[1]]

    def _padded(self, field: Array) -> Array:
        """A copy of ``field`` with the columns of zeros that the kernels read past its end."""
        return np.pad(field, [(0, 0), (0, self._kernels.PAD + 1)])


def _coupling(chain: Chain, n: int, means: Means) -> Array:
    """F at date n, indexed [y, x]."""
    table = np.array(chain.equations.coupling(chain.times[n], *chain.nodes, means), ndmin=3)
    if (table[1:] != table[0]).any():
        raise Unsuited
    return table[0]


def _apart(values: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """A table as the sum of a part that is constant along ``axes``, and one that is across them."""
    table = np.array(values, ndmin=3, copy=None)
    # The second part is read where the table is smallest, so that rounding does not swallow it.
    pivot = 0, *np.unravel_index(np.abs(table[0]).argmin(), table.shape[1:])
    at, every = [slice(p, p + 1) for p in pivot], slice(None)
    first = table[tuple(at[k] if k in axes else every for k in range(3))].copy()
    second = table[tuple(every if k in axes else at[k] for k in range(3))] - table[pivot]
    rounding = 1e-12 * (np.abs(first[0]) + np.abs(second).max())
    for slab, part in zip(table, second, strict=True):
        if (np.abs(slab - first[0] - part) > rounding).any():
            raise Unsuited
    return first, second


def _widen(marked: np.ndarray) -> np.ndarray:
    """Also mark the neighbours in x, where a second valley is likely to appear next."""
    out = marked.copy()
    out[:, 1:] |= marked[:, :-1]
    out[:, :-1] |= marked[:, 1:]
    return out
