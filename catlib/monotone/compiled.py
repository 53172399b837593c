"""The compiled sweeps: the same scheme, for large grids whose tables have a simple form.

The policy is improved by walking downhill from the last one, which finds the minimum only if the
Hamiltonian has one valley. So the sweep stops at checkpoints to try every control. Nodes with
several valleys are searched in full from then on, and a run of dates that missed one is done again.
After such a miss every date is a checkpoint.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from .._support.arrays import Array
from .._support.memory import require_memory
from .._support.progress import progress
from ..common.meanfield import Flow, means_at
from ..model import Means
from . import backward, step
from .backward import Unsuited
from .catastrophes import shares
from .chain import Chain, neighbour_rates

_MOST_UNCHECKED = 64  # dates between two checkpoints, each of which costs as much as some thirty


class Accelerator:
    """The compiled sweeps of ``chain``. Raises :class:`Unsuited`, or ImportError without numba.

    The kernels need a drift a(x) + b(y, u), a volatility of x alone, a cost f(y, x) + c(u) plus a
    coupling without u, and finitely many jumps that neither move prices nor follow them. Nothing
    may change with the date, and no firm may close.
    """

    def __init__(self, chain: Chain) -> None:
        _require_simple_form(chain)
        drift, push = _apart(chain.drift, (0, 1))
        state_cost, control_cost = _apart(chain.steady_cost, (0,))
        from . import kernels

        self._kernels = kernels
        dt = chain.dt
        self._state_cost = np.full(chain.shape, dt * state_cost[0])
        x = chain.grid.x
        catastrophes = chain.catastrophes(0)
        push = push + catastrophes.income(1.0)
        variance = np.array(chain.variance, ndmin=3)[0, 0]
        x_down, x_up = neighbour_rates(x, 0.0, dt * variance)
        costs = np.broadcast_to(control_cost.ravel(), chain.controls.size)
        arrivals = dt * chain.marks.arrivals
        self._tables = kernels.Tables(
            drift=np.full(x.size, dt * drift[0, 0]),
            push=_with_false_controls(dt * push[..., 0]),
            per_down=neighbour_rates(x, -1.0, 0.0)[0],
            per_up=neighbour_rates(x, 1.0, 0.0)[1],
            x_down=x_down,
            x_up=x_up,
            cost=np.append(dt * costs, [np.inf] * 3),
            arrivals=arrivals,
            kind=_with_false_controls(catastrophes.kind.astype(np.uint64)),
            **_jump_rows(x, catastrophes.losses, dt * chain.marks.rates, kernels.PAD),
        )

        def field(dtype: type = float) -> np.ndarray:
            return np.zeros(chain.shape, dtype)

        self._search = kernels.Search(
            policy=field(np.int16),
            in_full=field(bool),
            gain=field(),
            valleys=field(np.int16),
            nearby=np.zeros((*chain.shape, 3)),
            seen=field(),
        )
        diagonal = 1 + dt * chain.model.delta + arrivals
        y_down, y_up = dt * np.array(chain.price_rates(1.0))
        half = y_down.size // 2
        lower_pivots = _pivots(diagonal, y_down[:half], y_up[:half])
        upper_pivots = _pivots(diagonal, y_up[half:][::-1], y_down[half:][::-1])
        self._system = kernels.System(
            value=self._padded(field()),
            known=field(),
            right=field(),
            diagonal=diagonal,
            x_down=field(),
            x_up=field(),
            y_down=y_down,
            y_up=y_up,
            x_pivot=field(),
            y_pivot=np.append(lower_pivots, upper_pivots[::-1]),
            residual=field(),
            allowed=field(),
        )

    def backward(self, chain: Chain, flow: Flow | None, values: Array, policy: np.ndarray) -> None:
        """Fill ``values`` and ``policy``, back from the last date."""
        search = self._search
        nt = late = chain.grid.nt
        longest = _MOST_UNCHECKED
        rugged = np.zeros(chain.shape, bool)  # the nodes that are searched in full
        with self._kernels.loops() as loops, progress("backward sweep", nt) as bar:
            while late > 0:
                # The policy changes fastest near the horizon, so runs start short and grow.
                length = np.clip(3 * (nt - late), 1, min(longest, late))
                search.policy[:] = policy[late]
                search.in_full[:] = rugged
                for n in reversed(range(late - length, late)):
                    self._solve_date(loops, chain, flow, values, n, optimise=True)
                    policy[n] = search.policy

                search.in_full[:] = True  # the checkpoint
                loops.improve(self._tables, search, self._system, True)
                missed = search.gain > self._system.allowed
                if (missed & ~rugged).any():
                    rugged |= _widen(missed | (search.valleys > 1))
                    if late < nt:  # on the first date no valley could have been known
                        longest = 1
                else:
                    rugged = _widen(search.valleys > 1)
                    late -= length
                    bar.update(length)
        policy[nt] = policy[nt - 1]

    def follow(self, chain: Chain, flow: Flow | None, values: Array, policy: np.ndarray) -> None:
        """Fill ``values`` with the cost of ``policy``, back from the last date."""
        with self._kernels.loops() as loops:
            for n in reversed(range(chain.grid.nt)):
                self._search.policy[:] = policy[n]
                self._solve_date(loops, chain, flow, values, n, optimise=False)

    def _solve_date(
        self, loops: Any, chain: Chain, flow: Flow | None, values: Array, n: int, optimise: bool
    ) -> None:
        """Fill ``values[n]`` by policy iteration. It stops when the value needs no correction."""
        system = self._system
        cost = self._state_cost
        if flow is not None:
            cost = cost + chain.dt * _coupling(chain, n, means_at(flow, n) or {})
        largest = np.abs(values[n + 1] + cost).max()
        loops.begin(self._search, system, values[n + 1 : n + 4], cost, largest)

        for _ in range(backward.MOST_ROUNDS):
            loops.improve(self._tables, self._search, system, optimise)
            corrections = loops.evaluate(system, step.MOST_CORRECTIONS)
            if not corrections:
                values[n] = system.value[:, : chain.shape[1]]
                return
            if corrections == step.MOST_CORRECTIONS:
                break
        raise step.unconverged(chain.times[n], np.abs(system.residual).max())

    def spread(self, law: Array, policy: np.ndarray, substeps: int) -> Array:
        """The law one date later."""
        size = law.shape[1]
        law = self._padded(law)
        moved = np.zeros_like(law)
        policy = self._padded(policy)
        with self._kernels.loops() as loops:
            for _ in range(substeps):
                loops.spread(self._tables, self._system, law, moved, policy, substeps)
                law, moved = moved, law
        return law[:, :size]

    def _padded(self, field: np.ndarray) -> np.ndarray:
        """A copy of ``field`` with the columns of zeros that the kernels read past its end."""
        return np.pad(field, [(0, 0), (0, self._kernels.PAD)])


def _require_simple_form(chain: Chain) -> None:
    equations = chain.equations
    variance = np.array(chain.variance, ndmin=3)
    if equations.coupled and (equations.scarce or chain.hedge_is_averaged):
        raise Unsuited
    if equations.timed or equations.seasonal or chain.calendar.breaks.size:
        raise Unsuited
    if equations.closes or chain.marks.small[0].size or chain.marks.eta.any():
        raise Unsuited
    if (variance != variance[0, 0]).any():
        raise Unsuited
    if equations.typical_means is not None:
        _coupling(chain, 0, equations.typical_means)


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
    first = second = table
    for axis, index in enumerate(pivot):
        if axis in axes:
            first = first.take([index], axis)
        else:
            second = second.take([index], axis)
    second = second - table[pivot]
    rounding = 1e-12 * (np.abs(first[0]) + np.abs(second).max())
    for slab, part in zip(table, second, strict=True):
        if (np.abs(slab - first[0] - part) > rounding).any():
            raise Unsuited
    return first, second


def _with_false_controls(table: np.ndarray) -> np.ndarray:
    """A table [u, y] as the kernels read it."""
    return np.pad(table, [(0, 3), (0, 0)], "edge").T.copy()


def _jump_rows(x: Array, losses: Array, rates: Array, pad: int) -> dict[str, Any]:
    """The fields of :class:`kernels.Tables` that say where the jumps land."""
    index = np.arange(x.size, dtype=np.uint64)
    length = (index // pad + 1) * pad
    uniform = np.ptp(np.diff(x)) < 1e-10 * (x[1] - x[0])
    # On a uniform grid every row is the end of the last one. Otherwise they follow one another.
    start = index[::-1] if uniform else np.cumsum(length) - length
    kinds = len(losses)
    width = int((start + length).max()) + pad
    require_memory(8.0 * kinds * (width + x.size), f"the jump table of {kinds} pairs (u, y)")
    landing = np.zeros((kinds, width))
    clamped = np.zeros((kinds, x.size))
    if uniform:
        last = shares(x, x[-1] - losses, rates)
        landing[:, : x.size] = last
        clamped[:, -2::-1] = np.cumsum(last[:, :-1], axis=1)  # what each row leaves off
    else:
        source, target = np.tril_indices(x.size)
        stored = start.astype(int)[source] + target
        for kind, loss in enumerate(losses):
            landing[kind, stored] = shares(x, x[:, None] - loss, rates)[source, target]
    start = np.pad(start, (0, pad))  # the law is read a few nodes past its end
    return {"landing": landing, "start": start, "length": length, "clamped": clamped}


def _pivots(diagonal: float, down: Array, up: Array) -> Array:
    """One over the pivots of the tridiagonal system with these rates, from its first row."""
    pivots = np.zeros(down.size)
    for j in range(down.size):
        left = 1 - up[j - 1] * pivots[j - 1]
        pivots[j] = 1 / (diagonal + up[j] + down[j] * left)
    return pivots


def _widen(marked: np.ndarray) -> np.ndarray:
    """Also mark the neighbours in x, where a second valley is likely to appear next."""
    return ndimage.maximum_filter1d(marked, 3)
