"""The compiled loops of the monotone scheme: improve a policy, evaluate it, and move a law.

They share one file, with the tuples that they read, because numba's cache does not notice a change
in another. The indices j, i and k count y, x and the control, and arrays over the state are indexed
[y, x]. The jump matrix is never assembled: each of its rows is a slice of one table. The
innermost loops count in unsigned integers, which spares numba its test for a negative index.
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
from numba import get_num_threads, njit, prange, set_num_threads
from numba.core import event
from numba.extending import register_jitable

from .._support.arrays import Array
from .._support.progress import note
from .._support.threads import cores

#: Rows are padded with zeros to a multiple of this, so that the vector loops have no remainder.
PAD = 8
_ROWS_AT_ONCE = 8  # tridiagonal systems in x that are solved side by side, to hide their latency

# Shares of the allowed residual, like those of ``step``, which together stay below it.
_GAIN_SHARE = 0.01
_LAG_SHARE = 0.4
_EVALUATION_SHARE = 0.5
#: The weights of the polynomial through one, two or three later dates.
_EXTRAPOLATION = np.array([[1.0, 0, 0], [2, -1, 0], [3, -3, 1]])


class Tables(NamedTuple):
    """The controlled chain. Every rate and cost has been multiplied by the time step.

    The axis of the controls ends in three false ones that cost infinitely much. So the index -1
    and those just past the end can be read, and are never chosen.
    """

    drift: Array  # [x] the drift that no control changes
    push: Array  # [y, u] the rest of it
    per_down: Array  # [x] one over the distance to the neighbour, or 0 at the edge
    per_up: Array
    x_down: Array  # [x] the rates of diffusion
    x_up: Array
    cost: Array  # [u]
    arrivals: float
    kind: np.ndarray  # [y, u] the kind of the losses
    landing: Array  # [kind, :] for each node, a row of the rates of landing on nodes 0, 1, ...
    start: np.ndarray  # [x] where that row begins
    length: np.ndarray  # [x] and its padded length
    clamped: Array  # [kind, x] a further rate of landing on node 0


class Search(NamedTuple):
    """What the search for better controls keeps at each node."""

    policy: np.ndarray
    in_full: np.ndarray  # whether to try every control, and not only to walk downhill
    gain: Array  # what trying every control gained
    valleys: np.ndarray  # and how many valleys it saw in the Hamiltonian
    nearby: Array  # [y, x, 3] the cost plus the jump term, for the controls k - 1, k and k + 1
    seen: Array  # the value from which those were computed


class System(NamedTuple):
    """The linear equations of one policy at one date, with the jump terms taken as known."""

    value: Array  # padded with zeros
    known: Array  # the part of the right-hand side that no control changes
    right: Array  # all of it
    diagonal: float  # 1 + dt (delta + arrivals)
    x_down: Array  # dt times the rate of each hop
    x_up: Array
    y_down: Array  # [y]
    y_up: Array
    x_pivot: Array  # one over the pivots of the tridiagonal systems
    y_pivot: Array  # [y]
    residual: Array
    allowed: Array  # the residual that may be left


_OPTIONS: Any = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_signed: Any = np.int64  # a parallel loop counts in unsigned integers
#: For what is called at each node. What is called for each row is a kernel of its own. The serial
#: and the parallel loops then share its compilation, and numba keeps its writes to the arrays of a
#: tuple, which it would drop from the body of a parallel loop.
_inlined = register_jitable(forceinline=True, **_OPTIONS)


def cached_kernel(function: Any, parallel: bool = False) -> Any:
    """Compile on first use, and keep the result on disk if there is anywhere to write it."""
    try:
        return njit(cache=True, parallel=parallel, **_OPTIONS)(function)
    except RuntimeError:
        return njit(parallel=parallel, **_OPTIONS)(function)


# Begin a date


def begin(search: Search, system: System, later: Array, cost: Array, largest: float) -> None:
    """Set up a date from its ``cost``, and guess its value from up to three ``later`` ones."""
    for j in prange(len(cost)):
        _begin_row(search, system, later, cost, largest, _signed(j))


@cached_kernel
def _begin_row(
    search: Search, system: System, later: Array, cost: Array, largest: float, j: int
) -> None:
    size = cost.shape[1]
    for i in range(size):
        system.known[j, i] = later[0, j, i] + cost[j, i]
        # This is step.allowed_residual, whose changes numba's cache would not notice.
        system.allowed[j, i] = 1e-10 * min(largest + 1e-12, 10 + 10 * abs(later[0, j, i]))
        search.seen[j, i] = np.inf  # so that the jump terms are computed afresh
        system.value[j, i] = 0.0
    for n in range(len(later)):
        weight = _EXTRAPOLATION[len(later) - 1, n]
        for i in range(size):
            system.value[j, i] += weight * later[n, j, i]


# Improve


def improve(tables: Tables, search: Search, system: System, optimise: bool) -> None:
    """Improve the policy if asked to ``optimise``, and set up its linear equations."""
    for j in prange(len(search.policy)):
        _improve_row(tables, search, system, _signed(j), optimise)


@cached_kernel
def _improve_row(tables: Tables, search: Search, system: System, j: int, optimise: bool) -> None:
    value = system.value
    nearby = search.nearby
    if _has_moved(tables, search, system, j):
        for i in range(tables.drift.size):
            search.seen[j, i] = value[j, i]
            _hold(tables, search, value, j, i, search.policy[j, i])
    for i in range(tables.drift.size):
        rise = (value[j, i + 1] - value[j, i]) * tables.per_up[i]
        fall = (value[j, i - 1] - value[j, i]) * tables.per_down[i]  # 0 at the edge
        negligible = _GAIN_SHARE * system.allowed[j, i] if optimise else np.inf
        if optimise and search.in_full[j, i]:
            best = _try_every_control(tables, search, system, j, i, rise, fall)
            if search.gain[j, i] > negligible:
                _hold(tables, search, value, j, i, best)
        k = came_from = search.policy[j, i]
        while True:  # walk downhill, and never back, or rounding could swap two equal controls
            below = nearby[j, i, 0] + _drift_term(tables, j, i, k - 1, rise, fall)
            here = nearby[j, i, 1] + _drift_term(tables, j, i, k, rise, fall)
            above = nearby[j, i, 2] + _drift_term(tables, j, i, k + 1, rise, fall)
            if not here - min(below, above) > negligible:
                break
            lower = k - 1 if below <= above else k + 1
            if lower == came_from:
                break
            came_from = k
            k = lower
            _hold(tables, search, value, j, i, k)
        system.x_down[j, i], system.x_up[j, i] = _hops(tables, j, i, k)
        system.right[j, i] = system.known[j, i] + nearby[j, i, 1]


@_inlined
def _hold(tables: Tables, search: Search, value: Array, j: int, i: int, k: int) -> None:
    """Give a node the control k, and compute the jump terms of that one and its neighbours."""
    nearby = search.nearby
    search.policy[j, i] = k
    nearby[j, i, 0], nearby[j, i, 1], nearby[j, i, 2] = _costs(tables, value, j, i, k)


@_inlined
def _has_moved(tables: Tables, search: Search, system: System, j: int) -> bool:
    """Whether a row of the value has moved so far that the last jump terms no longer serve."""
    moved = 0.0  # at any node so far, since a jump may land on any of them
    for i in range(tables.drift.size):
        moved = max(moved, abs(system.value[j, i] - search.seen[j, i]))
        if not moved * tables.arrivals <= _LAG_SHARE * system.allowed[j, i]:
            return True
    return False


@_inlined
def _try_every_control(
    tables: Tables, search: Search, system: System, j: int, i: int, rise: float, fall: float
) -> int:
    """The best control at a node. Its gain and the number of valleys go into ``search``."""
    slack = system.allowed[j, i]
    best = valleys = 0
    least = last = present = np.inf
    falling = True
    for first in range(0, tables.cost.size - 2, 3):
        for k, cost in enumerate(_costs(tables, system.value, j, i, first + 1), first):
            hamiltonian = cost + _drift_term(tables, j, i, k, rise, fall)
            if k == search.policy[j, i]:
                present = hamiltonian
            if hamiltonian < least:
                best = k
                least = hamiltonian
            if falling and hamiltonian > last + slack:  # a false control ends the last valley
                valleys += 1
                falling = False
            elif hamiltonian < last - slack:
                falling = True
            last = hamiltonian
    search.gain[j, i] = present - least
    search.valleys[j, i] = valleys
    return best


@_inlined
def _costs(tables: Tables, value: Array, j: int, i: int, k: int) -> tuple[float, float, float]:
    """The cost plus the jump term for the controls k - 1, k and k + 1, which share their loads."""
    a = tables.kind[j, k - 1]
    b = tables.kind[j, k]
    c = tables.kind[j, k + 1]
    start = tables.start[i]
    below = here = above = 0.0
    for m in range(tables.length[i]):
        below += tables.landing[a, start + m] * value[j, m]
        here += tables.landing[b, start + m] * value[j, m]
        above += tables.landing[c, start + m] * value[j, m]
    below += tables.cost[k - 1] + tables.clamped[a, i] * value[j, 0]
    here += tables.cost[k] + tables.clamped[b, i] * value[j, 0]
    above += tables.cost[k + 1] + tables.clamped[c, i] * value[j, 0]
    return below, here, above


@_inlined
def _drift_term(tables: Tables, j: int, i: int, k: int, rise: float, fall: float) -> float:
    """The drift times the slope on the side that it points at."""
    drift = tables.drift[i] + tables.push[j, k]
    return max(drift, 0.0) * rise - min(drift, 0.0) * fall


@_inlined
def _hops(tables: Tables, j: int, i: int, k: int) -> tuple[float, float]:
    """The rates of a hop down and up in x."""
    drift = tables.drift[i] + tables.push[j, k]
    down = tables.x_down[i] - min(drift, 0.0) * tables.per_down[i]
    up = tables.x_up[i] + max(drift, 0.0) * tables.per_up[i]
    return down, up


# Evaluate


def evaluate(system: System, most: int) -> int:
    """Correct the value until it solves ``system``. Returns the number of corrections.

    A correction solves with the product of the tridiagonal parts in x and in y. The part in y is
    eliminated from both edges to the middle, so that each half of the rows stays with one core.
    """
    rows = len(system.residual)
    for corrections in range(most):
        # Once begun, it goes a little further, so that the next round need not begin again.
        share = 0.8 * _EVALUATION_SHARE if corrections else _EVALUATION_SHARE
        too_large = 0
        for j in prange(rows):
            too_large += _residual_row(system, _signed(j), share)
        if not too_large:
            return corrections
        # Written as two parallel loops, these stages would be fused by numba, and would race.
        for stage in range(2):
            for upper in prange(2):
                if stage == 0:
                    _eliminate(system, upper == 1, corrections == 0)
                else:
                    _substitute(system, upper == 1)
    return most


@cached_kernel
def _residual_row(system: System, j: int, share: float) -> int:
    """Store the residual of one row. Counts the nodes where it is over ``share`` of the allowed."""
    value = system.value
    residual = system.residual
    south = max(j - 1, 0)
    north = min(j + 1, len(value) - 1)
    size = residual.shape[1]
    for i in range(size):
        here = value[j, i]
        hops = system.x_up[j, i] * (value[j, i + 1] - here)
        hops += system.y_down[j] * (value[south, i] - here)
        hops += system.y_up[j] * (value[north, i] - here)
        residual[j, i] = system.right[j, i] - system.diagonal * here + hops
    for i in range(size - 1):  # a loop of its own has no test for the edge, and is vectorised
        residual[j, i + 1] += system.x_down[j, i + 1] * (value[j, i] - value[j, i + 1])
    too_large = 0
    for i in range(size):
        rounding = 1e-12 * abs(value[j, i])
        too_large += not abs(residual[j, i]) <= share * system.allowed[j, i] + rounding
    return too_large


@cached_kernel
def _solve_along_x(system: System, first: int, last: int, factorise: bool) -> None:
    """Replace the residuals of a block of rows by the solutions of their tridiagonal systems."""
    down = system.x_down
    up = system.x_up
    pivot = system.x_pivot
    residual = system.residual
    rows = range(np.uint64(first), np.uint64(last))
    size = residual.shape[1]
    for i in range(size):
        before = max(i - 1, 0)  # at the edge any node will do, as no hop leads there
        if factorise:
            for j in rows:
                left = 1 - up[j, before] * pivot[j, before]
                pivot[j, i] = 1 / (system.diagonal + up[j, i] + down[j, i] * left)
        for j in rows:
            residual[j, i] = (residual[j, i] + down[j, i] * residual[j, before]) * pivot[j, i]
    for i in range(size - 2, -1, -1):
        for j in rows:
            residual[j, i] += up[j, i] * pivot[j, i] * residual[j, i + 1]


@cached_kernel
def _eliminate(system: System, upper: bool, factorise: bool) -> None:
    """Solve along x in the lower or the ``upper`` rows, then eliminate towards the middle."""
    residual = system.residual
    rows, size = residual.shape
    first, last = (rows // 2, rows) if upper else (0, rows // 2)
    for block in range(first, last, _ROWS_AT_ONCE):
        _solve_along_x(system, block, min(block + _ROWS_AT_ONCE, last), factorise)
    outward = system.y_up if upper else system.y_down
    outer = rows - 1 if upper else 0  # at the edge any row will do, as no hop leads there
    for j in range(last - 1, first - 1, -1) if upper else range(first, last, 1):
        own = system.diagonal * system.y_pivot[j]
        carried = outward[j] * system.y_pivot[j]
        for i in range(size):
            residual[j, i] = own * residual[j, i] + carried * residual[outer, i]
        outer = j


@cached_kernel
def _substitute(system: System, upper: bool) -> None:
    """Solve for the two middle rows, go outward in one half, and add the result to the value."""
    residual = system.residual
    rows, size = residual.shape
    own = rows // 2 - 1 + upper
    other = rows // 2 - upper
    inward = (system.y_down if upper else system.y_up) * system.y_pivot
    across = (system.y_up if upper else system.y_down)[other] * system.y_pivot[other]
    correction = (residual[other] + across * residual[own]) / (1 - across * inward[own])
    for j in range(own, rows, 1) if upper else range(own, -1, -1):
        for i in range(size):
            correction[i] = residual[j, i] + inward[j] * correction[i]
            system.value[j, i] += correction[i]


# Move the population


def spread(
    tables: Tables, system: System, law: Array, moved: Array, policy: np.ndarray, substeps: int
) -> None:
    """One of so many explicit steps of the forward equation, between padded arrays."""
    for j in prange(len(law)):
        _spread_row(tables, system, law, moved, policy, _signed(j), 1 / substeps)


@cached_kernel
def _spread_row(
    tables: Tables, system: System, law: Array, moved: Array, policy: np.ndarray, j: int, dt: float
) -> None:
    """Fill one row of ``moved``. Here ``dt`` is the substep's share of the time step."""
    size = tables.drift.size
    # Small terms are added first, so that rounding does not swallow them.
    clamped = 0.0
    for i in range(size):
        moved[j, i] = 0.0
        clamped += law[j, i] * tables.clamped[tables.kind[j, policy[j, i]], i]
    moved[j, 0] = dt * clamped
    for i in range(0, size, 4):  # four sources at a time share each load and store
        a = _source(tables, law, policy, j, i)
        b = _source(tables, law, policy, j, i + 1)
        c = _source(tables, law, policy, j, i + 2)
        d = _source(tables, law, policy, j, i + 3)
        for m in range(tables.length[i]):
            landed = _sent(tables, a, m) + _sent(tables, b, m)
            landed += _sent(tables, c, m) + _sent(tables, d, m)
            moved[j, m] += dt * landed
    for i in range(size):
        mass = dt * law[j, i]
        down, up = _hops(tables, j, i, policy[j, i])
        moved[j, i - 1] += mass * down
        moved[j, i + 1] += mass * up
        moved[j, i] -= mass * down + mass * up + mass * tables.arrivals

    # At an edge these indices wrap round to the other, from which no hop leads outward.
    south = j - 1
    north = (j + 1) % len(law)
    from_south = _rounded(dt * system.y_up[south])
    from_north = _rounded(dt * system.y_down[north])
    stay = 1 - _rounded(dt * system.y_up[j]) - _rounded(dt * system.y_down[j])
    for i in range(size):
        moved[j, i] += stay * law[j, i] + from_south * law[south, i] + from_north * law[north, i]


@_inlined
def _source(tables: Tables, law: Array, policy: np.ndarray, j: int, i: int) -> tuple:
    """The mass at a node, the kind of its losses, and where its row of landings begins."""
    return law[j, i], tables.kind[j, policy[j, i]], tables.start[i]


@_inlined
def _sent(tables: Tables, source: tuple, m: int) -> float:
    """The mass that catastrophes take from ``source`` to the node m in one time step."""
    mass, kind, start = source
    return mass * tables.landing[kind, start + m]


@_inlined
def _rounded(chance: float) -> float:
    """Round so that sums are exact: the same rounding error at every step would leak mass."""
    return np.floor(chance * 2.0**52) / 2.0**52


# Compile


class _CompileNotice(event.Listener):
    """Says why the first solve after an installation is slow."""

    told = False

    def on_start(self, _: event.Event) -> None:
        if not _CompileNotice.told:
            note("Compiling the monotone scheme. This happens once, and takes some seconds.")
        _CompileNotice.told = True

    def on_end(self, _: event.Event) -> None:
        """The progress bar takes over."""


@cache
def _compiled(parallel: bool) -> SimpleNamespace:
    loops = {}
    for loop in begin, improve, evaluate, spread:
        copy = FunctionType(loop.__code__, globals())
        copy.__qualname__ += "_parallel" * parallel  # the cache goes by name, and not by options
        loops[loop.__name__] = cached_kernel(copy, parallel)
    return SimpleNamespace(**loops)


_PROCESS = os.getpid()
_turn = threading.Lock()


@contextmanager
def loops() -> Iterator[SimpleNamespace]:
    """The four loops over the rows, compiled, and on all cores where that is safe.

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
