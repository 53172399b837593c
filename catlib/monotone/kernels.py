"""The compiled loops of the monotone scheme. Arrays over the state are indexed [y, x].

They share one file because numba's cache does not notice a change in a function that is called
from another. The jump matrix is never assembled: row i for one kind is a slice of ``table``, and
on a uniform grid all rows are slices of one convolution kernel.

The names are short so that formulas fit a line. ``r`` is the :class:`Tables`, ``v`` the value and
``m`` the law; n, j, i and k are the indices of the date, y, x and the control. ``keep`` is the
diagonal 1 + dt (delta + arrivals). Numbers that multiply ``LIMIT`` are shares of the residual that
is allowed, like those of ``backward``: smaller ones take more rounds, and larger ones may not fit
within it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from multiprocessing import parent_process
from types import FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numba import get_num_threads, njit, prange, set_num_threads, uint64
from numba.core import event

from .._support.arrays import Array
from .._support.progress import note
from .._support.threads import cores

#: Rows are padded with zeros to a multiple of this, so that the vector loops have no remainder.
PAD = 8
_BLOCK = 8  # tridiagonal systems that are solved side by side, to hide each one's latency
#: Layers of the work array [y, layer, x]. A row's equation has the weights of its two neighbours,
#: a right-hand side, a residual and a pivot. Then come the part of that side which no control
#: changes, the residual allowed, the value at which the jump terms were last computed, and the way
#: to a better control. The cost and the push have three layers each, for k - 1, k and k + 1.
_WEST, _EAST, _RIGHT, RESIDUAL, _PIVOT, _KNOWN, LIMIT, _SEEN, _MOVE = range(9)
_COST, _PUSH, LAYERS = 9, 12, 15
_signed: Any = np.int64  # a parallel loop counts in unsigned integers
_FAST = {"reassoc", "contract", "nsz"}
_PROCESS, _turn = os.getpid(), threading.Lock()


class Tables(NamedTuple):
    """The transition rates of the controlled chain."""

    drift: Array  # [x] the drift that no control changes
    push: Array  # [y, u] and the rest of it
    per_down: Array  # [x] one over the distance to the neighbour, or 0 at the edge
    per_up: Array
    x_down: Array  # [x] diffusion
    x_up: Array
    y_down: Array  # [y] diffusion and drift
    y_up: Array
    cost: Array  # [u]
    arrivals: float
    kind: np.ndarray  # [y, u] the kind of the losses
    start: np.ndarray  # [x] where the row of a node begins in the table
    table: Array  # [kind, :] rates of landing on the nodes 1, 2, ...
    clamped: Array  # [kind, x] rate of landing on node 0


def _kernel(function: Any, parallel: bool = False) -> Any:
    """Compile on first use, and keep the result on disk if there is anywhere to write it."""
    options: Any = {"parallel": parallel, "fastmath": _FAST, "error_model": "numpy"}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


@njit(inline="always")
def _padded(i: int) -> int:
    return (i + PAD - 1) & -PAD


@njit(inline="always")
def _landings(r: Tables, line: Array, j: int, i: int, k: int) -> tuple[float, float, float]:
    """The rate-weighted value after a jump, for the controls k - 1, k and k + 1."""
    row, at = uint64(j), uint64(i)  # unsigned indices skip the test for negative ones
    a, b = uint64(r.kind[row, uint64(max(k - 1, 0))]), uint64(r.kind[row, uint64(k)])
    c = uint64(r.kind[row, uint64(min(k + 1, r.cost.size - 1))])
    table, begin = r.table, uint64(r.start[at])
    ta, tb, tc = 0.0, 0.0, 0.0
    for n in range(uint64(_padded(i))):
        v = line[row, n + uint64(1)]
        ta += table[a, begin + n] * v
        tb += table[b, begin + n] * v
        tc += table[c, begin + n] * v
    v = line[row, 0]
    return ta + r.clamped[a, at] * v, tb + r.clamped[b, at] * v, tc + r.clamped[c, at] * v


@njit(inline="always")
def _upwind(beta: float, rise: float, fall: float) -> float:
    return max(beta, 0.0) * rise + max(-beta, 0.0) * fall


@njit(inline="always")
def _slopes(r: Tables, v: Array, j: int, i: int) -> tuple[float, float]:
    return (v[j, i + 1] - v[j, i]) * r.per_up[i], (v[j, max(i - 1, 0)] - v[j, i]) * r.per_down[i]


@_kernel
def _search(r: Tables, v: Array, j: int, i: int, now: int, slack: float) -> tuple[int, float, int]:
    """Try every control: the best, its gain over the control ``now``, and the number of valleys."""
    rise, fall = _slopes(r, v, j, i)
    top = r.cost.size - 1
    best, least, last, valleys, falling = 0, np.inf, np.inf, 0, True
    current = 0.0
    for base in range(0, top + 1, 3):
        middle = min(base + 1, top)
        jumps = _landings(r, v, j, i, middle)
        for k in range(base, min(base + 3, top + 1)):
            h = r.cost[k] + _upwind(r.drift[i] + r.push[j, k], rise, fall) + jumps[k - middle + 1]
            if k == now:
                current = h
            if h < least:
                best, least = k, h
            if falling and h > last + slack:
                valleys, falling = valleys + 1, False
            elif h < last - slack:
                falling = True
            last = h
    return best, current - least, valleys + falling


def audit(r: Tables, v: Array, policy: np.ndarray, slack: Array, rugged: np.ndarray) -> Array:
    """What full search gains over ``policy`` at each node; marks those with several valleys."""
    gain = np.zeros(policy.shape)
    for j in prange(policy.shape[0]):
        for i in range(policy.shape[1]):
            _, gain[j, i], valleys = _search(r, v, _signed(j), i, int(policy[j, i]), slack[j, i])
            rugged[j, i] = valleys > 1
    return gain


@njit(inline="always")
def _remember(r: Tables, v: Array, j: int, i: int, k: int, work: Array) -> None:
    """Store the costs with their jump terms, and the drifts, of the controls k - 1, k and k + 1."""
    jumps, row, at = _landings(r, v, j, i, k), uint64(j), uint64(i)
    low, middle, high = uint64(max(k - 1, 0)), uint64(k), uint64(min(k + 1, r.cost.size - 1))
    work[row, _COST, at], work[row, _PUSH, at] = r.cost[low] + jumps[0], r.push[row, low]
    work[row, _COST + 1, at] = r.cost[middle] + jumps[1]
    work[row, _PUSH + 1, at] = r.push[row, middle]
    work[row, _COST + 2, at], work[row, _PUSH + 2, at] = r.cost[high] + jumps[2], r.push[row, high]


@njit(inline="always")
def _compare(r: Tables, j: int, i: int, rise: float, fall: float, dt: float, work: Array) -> float:
    """Set a node's equation for its control; return -1 or 1 if a neighbouring one is better.

    Only a strict gain counts, or ties would cycle.
    """
    beta = r.drift[i] + work[j, _PUSH + 1, i]
    here = work[j, _COST + 1, i] + _upwind(beta, rise, fall)
    below = work[j, _COST, i] + _upwind(r.drift[i] + work[j, _PUSH, i], rise, fall)
    above = work[j, _COST + 2, i] + _upwind(r.drift[i] + work[j, _PUSH + 2, i], rise, fall)
    work[j, _WEST, i] = dt * (r.x_down[i] + max(-beta, 0.0) * r.per_down[i])
    work[j, _EAST, i] = dt * (r.x_up[i] + max(beta, 0.0) * r.per_up[i])
    work[j, _RIGHT, i] = work[j, _KNOWN, i] + dt * work[j, _COST + 1, i]
    better = dt * (here - min(below, above)) > 0.01 * work[j, LIMIT, i]
    return better * (-1.0 if below <= above else 1.0)


@_kernel
def _improve_row(
    r: Tables, v: Array, j: int, policy: np.ndarray, rugged: np.ndarray, optimise: bool,
    first_round: bool, dt: float, work: Array,
) -> None:  # fmt: skip
    """Improve the controls of one row, and set up its linear equations with the jumps lagged."""
    size = policy.shape[1]
    # The jump terms of the last round still serve if the row has moved too little to matter.
    stale, moved = first_round, 0.0
    for i in range(0 if first_round else size):
        moved = max(moved, abs(v[j, i] - work[j, _SEEN, i]))
        stale |= moved * (dt * r.arrivals) > 0.4 * work[j, LIMIT, i]
    for i in range(size if stale else 0):
        work[j, _SEEN, i] = v[j, i]
        _remember(r, v, j, i, _signed(policy[j, i]), work)

    for i in range(size - 1):  # no branch here, so that the loop is vectorised
        rise = (v[j, i + 2] - v[j, i + 1]) * r.per_up[i + 1]
        fall = (v[j, i] - v[j, i + 1]) * r.per_down[i + 1]
        work[j, _MOVE, i + 1] = _compare(r, j, i + 1, rise, fall, dt, work)

    for i in range(size):
        if i == 0 or optimise and (work[j, _MOVE, i] != 0 or rugged[j, i]):
            rise, fall = _slopes(r, v, j, i)
            k = _signed(policy[j, i])
            if optimise and rugged[j, i]:
                slack = 0.01 * work[j, LIMIT, i] / dt
                best, gain, _ = _search(r, v, j, i, k, slack)
                k = best if gain > slack else k
            while True:  # walk downhill
                _remember(r, v, j, i, k, work)
                move = int(_compare(r, j, i, rise, fall, dt, work))
                if not optimise or move == 0 or not 0 <= k + move < r.cost.size:
                    break
                k += move
            policy[j, i] = k


@_kernel
def _residual_row(
    r: Tables, v: Array, j: int, dt: float, keep: float, work: Array, level: float
) -> int:
    """Store the residual of one row, and count the nodes where it exceeds ``level`` limits."""
    south, north = max(j - 1, 0), min(j + 1, v.shape[0] - 1)
    down, up, over = dt * r.y_down[j], dt * r.y_up[j], 0
    for i in range(work.shape[2]):
        here = v[j, i]
        work[j, RESIDUAL, i] = (
            work[j, _RIGHT, i] - keep * here + work[j, _EAST, i] * (v[j, i + 1] - here)
            + down * (v[south, i] - here) + up * (v[north, i] - here)
        )  # fmt: skip
    for i in range(work.shape[2] - 1):
        work[j, RESIDUAL, i + 1] += work[j, _WEST, i + 1] * (v[j, i] - v[j, i + 1])
    for i in range(work.shape[2]):
        over += not abs(work[j, RESIDUAL, i]) <= level * work[j, LIMIT, i] + 1e-12 * abs(v[j, i])
    return over


@_kernel
def _solve_along_x(first: int, last: int, keep: float, work: Array, fresh: bool) -> None:
    """Replace the residuals of these rows by the solutions of their tridiagonal systems."""
    rows, size = range(uint64(first), uint64(last)), work.shape[2]
    if fresh:
        for j in rows:
            work[j, _PIVOT, 0] = 1 / (keep + work[j, _EAST, 0])
        for n in range(1, size):
            i, before = uint64(n), uint64(n - 1)
            for j in rows:
                left = 1 - work[j, _EAST, before] * work[j, _PIVOT, before]
                work[j, _PIVOT, i] = 1 / (keep + work[j, _EAST, i] + work[j, _WEST, i] * left)
    for n in range(1, size):
        i, before = uint64(n), uint64(n - 1)
        for j in rows:
            work[j, RESIDUAL, i] += (
                work[j, _WEST, i] * work[j, _PIVOT, before] * work[j, RESIDUAL, before]
            )
    for j in rows:
        work[j, RESIDUAL, size - 1] *= work[j, _PIVOT, size - 1]
    for n in range(size - 2, -1, -1):
        i, after = uint64(n), uint64(n + 1)
        for j in rows:
            work[j, RESIDUAL, i] = (
                work[j, RESIDUAL, i] + work[j, _EAST, i] * work[j, RESIDUAL, after]
            ) * work[j, _PIVOT, i]


@_kernel
def _factor_along_y(r: Tables, dt: float) -> Array:
    """Eliminate the system in y from both ends: rows of the rate outward, inward, and the pivot.

    Each half then stays in the cache of the core that works on it.
    """
    rows = r.y_up.size
    factors = np.empty((3, rows))
    for side in range(2):
        rest = 0.0
        for j in _half(rows, side):
            outward, inward = (r.y_up[j], r.y_down[j]) if side else (r.y_down[j], r.y_up[j])
            pivot = 1 / (1 + dt * inward + dt * outward * rest)
            factors[:, j], rest = (dt * outward, dt * inward, pivot), 1 - dt * inward * pivot
    return factors


@njit(inline="always")
def _rows(rows: int, part: int, parts: int) -> range:
    return range(part * rows // parts, (part + 1) * rows // parts)


@njit(inline="always")
def _half(rows: int, side: int) -> range:
    """The rows of one half, from the edge of the grid to its middle."""
    return range(rows - 1, rows // 2 - 1, -1) if side else range(0, rows // 2, 1)


@_kernel
def _eliminate(factors: Array, side: int, keep: float, work: Array, fresh: bool) -> None:
    """Solve along x in one half of the rows, then eliminate along y towards the middle."""
    rows, _, size = work.shape
    first, last = (rows // 2, rows) if side else (0, rows // 2)
    for block in range(first, last, _BLOCK):
        _solve_along_x(block, min(block + _BLOCK, last), keep, work, fresh)
    for j in _half(rows, side):
        outer = min(j + 1, rows - 1) if side else max(j - 1, 0)
        here, before = work[j, RESIDUAL], work[outer, RESIDUAL]
        outward, pivot = factors[0, j], factors[2, j]
        for i in range(size):
            here[i] = (here[i] + outward * before[i]) * pivot


@_kernel
def _correct(factors: Array, side: int, work: Array, v: Array) -> None:
    """Solve for the two middle rows, substitute outward in one half, and add the result to v."""
    rows, _, size = work.shape
    own, other, step = rows // 2 - 1 + side, rows // 2 - side, 2 * side - 1
    mine, theirs = factors[1, own] * factors[2, own], factors[1, other] * factors[2, other]
    inner = (work[other, RESIDUAL] + theirs * work[own, RESIDUAL]) / (1 - mine * theirs)
    for j in range(own, rows if side else -1, step):
        here, line, carry = work[j, RESIDUAL], v[j], factors[1, j] * factors[2, j]
        for i in range(size):
            inner[i] = here[i] + carry * inner[i]
            line[i] += inner[i]


@_kernel
def _begin_row(
    values: Array, n: int, j: int, gained: Array, largest: float, v: Array, work: Array
) -> None:
    """Set the right-hand side of step n, the residual limits, and a guess extrapolated in time."""
    last = values.shape[0] - 1
    a, b, c = values[n + 1, j], values[min(n + 2, last), j], values[min(n + 3, last), j]
    bend = 1.0 if n + 3 <= last else 0.0  # a parabola needs three later dates
    for i in range(a.size):
        v[j, i] = 2 * a[i] - b[i] + bend * (a[i] - 2 * b[i] + c[i])
    for i in range(a.size):
        work[j, _KNOWN, i] = a[i] + gained[j, i]
        work[j, LIMIT, i] = 1e-10 * min(largest, 10 + 10 * abs(a[i]))  # as in the plain sweep


def march(
    r: Tables, values: Array, policy: np.ndarray, early: int, late: int, gained: Array,
    largest: float, dt: float, delta: float, rugged: np.ndarray, optimise: bool, most: int,
    v: Array, work: Array,
) -> int:  # fmt: skip
    """Implicit steps from date ``late`` back to ``early``, each by Howard's iteration.

    A round improves the policy and evaluates it with the jump term lagged. The evaluation corrects
    defects with the product of the tridiagonal parts in x and in y. Returns the date at which
    ``most`` corrections were not enough, or -1.
    """
    rows, size = values.shape[1:]
    keep = 1 + dt * (delta + r.arrivals)
    factors = _factor_along_y(r, dt / keep)
    parts = 2 * ((rows + 7) // 8)  # an even number, so that two cores split the rows as _half does

    for n in range(late - 1, early - 1, -1):
        cost = gained[min(n - early, len(gained) - 1)]
        for part in prange(parts):
            for j in _rows(rows, _signed(part), parts):
                _begin_row(values, n, j, cost, largest, v, work)
                for i in range(size if optimise else 0):
                    policy[n, j, i] = policy[n + 1, j, i]
        fresh, corrections = True, 0  # fresh: the policy is due to be improved
        while True:
            over, first_round = 0, corrections == 0
            for part in prange(parts):
                for j in _rows(rows, _signed(part), parts):
                    if fresh:
                        _improve_row(r, v, j, policy[n], rugged, optimise, first_round, dt, work)
                        for i in range(size):
                            values[n, j, i] = v[j, i]
                    over += _residual_row(r, v, j, dt, keep, work, 0.5 if fresh else 0.4)
            if fresh and over == 0:
                break
            corrections += 1
            if corrections > most:
                return n
            if over > 0:
                for side in prange(2):
                    _eliminate(factors, _signed(side), keep, work, fresh)
                for side in prange(2):
                    _correct(factors, _signed(side), work, v)
            fresh = over == 0
    return -1


@njit(inline="always")
def _even(chance: float) -> float:
    """Round so that sums are exact: the same rounding error at every step would leak mass."""
    return np.floor(chance * 2.0**52) / 2.0**52


@_kernel
def _spread_row(r: Tables, m: Array, out: Array, j: int, policy: np.ndarray, dt: float) -> None:
    size, table, row = policy.shape[1], r.table, uint64(j)
    # Small terms are added first, so that rounding does not swallow them.
    for i in range(out.shape[1]):
        out[j, i] = 0.0
    edge = 0.0
    for i in range(size):
        edge += m[j, i] * r.clamped[r.kind[j, policy[j, i]], i]
    out[j, 0] += dt * edge
    for i in range(1, size, 4):  # four sources at a time share each load and store
        i1, i2, i3 = min(i + 1, size - 1), min(i + 2, size - 1), min(i + 3, size - 1)
        s0, s1 = uint64(r.kind[j, policy[j, i]]), uint64(r.kind[j, policy[j, i1]])
        s2, s3 = uint64(r.kind[j, policy[j, i2]]), uint64(r.kind[j, policy[j, i3]])
        b0, b1 = uint64(r.start[i]), uint64(r.start[i1])
        b2, b3 = uint64(r.start[i2]), uint64(r.start[i3])
        m0, m1, m2, m3 = dt * m[j, i], dt * m[j, i + 1], dt * m[j, i + 2], dt * m[j, i + 3]
        for n in range(uint64(_padded(i))):
            out[row, n + uint64(1)] += (
                m0 * table[s0, b0 + n] + m1 * table[s1, b1 + n]
                + m2 * table[s2, b2 + n] + m3 * table[s3, b3 + n]
            )  # fmt: skip
    for i in range(size):
        k, mass = policy[j, i], dt * m[j, i]
        beta = r.drift[i] + r.push[j, k]
        up = mass * (r.x_up[i] + max(beta, 0.0) * r.per_up[i])
        down = mass * (r.x_down[i] + max(-beta, 0.0) * r.per_down[i])
        out[j, i + 1] += up
        out[j, max(i - 1, 0)] += down
        out[j, i] -= up + down + mass * r.arrivals
    south, north = max(j - 1, 0), min(j + 1, m.shape[0] - 1)
    from_south = _even(dt * r.y_up[south]) if j > 0 else 0.0
    from_north = _even(dt * r.y_down[north]) if north > j else 0.0
    stay = 1 - _even(dt * r.y_up[j]) - _even(dt * r.y_down[j])
    for i in range(size):
        out[j, i] += stay * m[j, i] + from_south * m[south, i] + from_north * m[north, i]


def spread(r: Tables, m: Array, policy: np.ndarray, dt: float, substeps: int) -> Array:
    """Explicit steps m <- (I + dt L^T) m of the forward equation; rows are padded with zeros."""
    out = np.zeros_like(m)
    for _ in range(substeps):
        for j in prange(m.shape[0]):
            _spread_row(r, m, out, j, policy, dt)
        m, out = out, m
    return m


class _CompileNotice(event.Listener):
    """Says why the first solve after an installation is slow."""

    told = False

    def on_start(self, _: event.Event) -> None:
        if not _CompileNotice.told:
            note("Compiling the monotone scheme. This happens once, and takes half a minute.")
        _CompileNotice.told = True

    def on_end(self, _: event.Event) -> None:
        """The progress bar takes over."""


@cache
def _compiled(parallel: bool) -> SimpleNamespace:
    loops = SimpleNamespace()
    for loop in march, audit, spread:
        copy = FunctionType(loop.__code__, globals())
        copy.__qualname__ += "_parallel" * parallel  # the cache goes by name, and not by options
        setattr(loops, loop.__name__, _kernel(copy, parallel))
    return loops


@contextmanager
def loops() -> Iterator[SimpleNamespace]:
    """``march``, ``audit`` and ``spread``, compiled, and on all cores where that is safe.

    A forked process dies in the threads of GNU OpenMP, and not every pool allows two callers.
    """
    with event.install_listener("numba:compile", _CompileNotice()):
        if cores() == 1 or os.getpid() != _PROCESS or parent_process():
            yield _compiled(False)
            return
        with _turn:
            before = get_num_threads()
            set_num_threads(min(cores(), before))
            try:
                yield _compiled(True)
            finally:
                set_num_threads(before)
