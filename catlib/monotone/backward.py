"""The backward sweep. At each date Howard's iteration solves::

    (1 + delta dt) V^n - dt min over u of [L^u V^n + f^u] = V^(n+1)

It improves the policy by trying every control, evaluates that policy by solving a linear system,
and repeats until no control gains anything.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from .._support.arrays import Array
from .._support.errors import ConvergenceError
from .._support.progress import progress
from ..common.meanfield import Flow
from .chain import Chain, Rates, Sweep, Unsuited, means_at

MOST_CORRECTIONS = 100_000
#: Shares of the allowed residual, which together stay below it: the gain for which a control is
#: changed, the gain that may be left, the error of lagged jump terms, and that of an evaluation.
_STRICT_GAIN, _GAIN_LEFT, _LAG_LEFT, _EVALUATION_LEFT = 0.01, 1 / 4, 1 / 8, 1 / 2


def backward(chain: Chain, flow: Flow | None = None, policy: np.ndarray | None = None) -> Sweep:
    """Solve against the means at each date, if given. A ``policy`` is evaluated, not improved."""
    nt, optimise = chain.grid.nt, policy is None
    values = np.empty((nt + 1, *chain.shape))
    values[nt] = chain.terminal(means_at(flow, nt))
    policy = hedges = np.zeros(values.shape, np.int16) if policy is None else policy
    if chain.accelerator:
        with suppress(Unsuited):  # a coupling may come to depend on u at a later date
            chain.accelerator.backward(chain, values, policy, flow, optimise)
            return Sweep(values, policy, hedges, flow)
    if optimise and flow is not None and chain.hedge_is_averaged:
        hedges = np.empty(values.shape)
    howard = _Howard(chain)
    with progress("backward sweep", nt) as bar:
        for n in reversed(range(nt)):
            date = _date(chain, n, values[n + 1], flow)
            guess = 2 * values[n + 1] - values[min(n + 2, nt)]
            if optimise:
                values[n], policy[n], hamiltonian = howard.solve(date, guess, policy[n + 1])
                if hedges is not policy:
                    hedges[n] = _lowest_point(chain, hamiltonian, policy[n])
            else:
                values[n] = howard.evaluate(date, guess, policy[n])
            bar.update()
    if optimise:
        policy[nt], hedges[nt] = policy[nt - 1], hedges[nt - 1]
    return Sweep(values, policy, hedges, flow)


class _Date(NamedTuple):
    """The equation at date n: the value at the next date, the rates, and the cost [u, y, x]."""

    n: int
    later: Array
    rates: Rates
    cost: Array
    #: A bound on the size of the value.
    largest: float

    def limit(self, v: Array) -> Array:
        """The residual allowed: the paper's 1e-10 of the largest value, less where v is small."""
        return 1e-10 * np.minimum(self.largest, 10 + 10 * np.abs(v))

    def after_jump(self, v: Array) -> Array:
        """The jump terms: for each control, the sum of the rates times v at the landings."""
        first, *others = (on.after(weight * v) for weight, on in self.rates.jumps)
        return sum(others, first)


def _date(chain: Chain, n: int, later: Array, flow: Flow | None) -> _Date:
    means = means_at(flow, n)
    rates, cost = chain.rates(n, means), chain.cost(n, means)
    return _Date(n, later, rates, cost, np.abs(later).max() + chain.dt * np.abs(cost).max() + 1e-12)


class _Howard:
    """Howard's iteration at one date after another. What is slow to compute is carried over."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._keep = chain, 1 + chain.dt * chain.model.delta
        self._factors: SuperLU | None = None
        self._landed: list[Array] = []  # the jump terms at the last two dates

    def solve(self, date: _Date, v: Array, policy: np.ndarray) -> tuple[Array, np.ndarray, Array]:
        """The value, the policy and the Hamiltonian, from guesses at the first two."""
        # The jump terms are the dearest part. They start as an extrapolation from later dates, and
        # ``seen`` is the value from which they were last computed.
        chain, seen = self._chain, None
        known = self._landed or [date.after_jump(v)]
        landed, arrivals = 2 * known[-1] - known[0], chain.dt * date.rates.arrivals
        for _ in range(MOST_CORRECTIONS):
            hamiltonian, limit = self._hamiltonian(date, v, landed), date.limit(v)
            gain = chain.dt * (chain.chosen(hamiltonian, policy) - hamiltonian.min(axis=0)) / limit
            better, policy = gain > _STRICT_GAIN, policy.copy()  # or ties would cycle
            policy[better] = hamiltonian[:, better].argmin(axis=0)
            if seen is not None and gain.max() <= _GAIN_LEFT:
                self._landed = [known[-1], landed]
                return v, policy, hamiltonian
            v = self.evaluate(date, v, policy)
            # The last jump terms still serve if the value has moved too little to matter.
            if seen is None or (arrivals * np.abs(v - seen) > _LAG_LEFT * limit).any():
                landed, seen = date.after_jump(v), v
        raise unconverged(chain, date.n, float((gain * limit).max()))

    def evaluate(self, date: _Date, v: Array, policy: np.ndarray) -> Array:
        """The value of ``policy``. Each correction solves for all but the landings of jumps.

        That shrinks the residual to ``lag`` times its size. The factors of an earlier policy are
        used for as long as they do nearly as well.
        """
        chain, dt = self._chain, self._chain.dt
        local, jumps = chain.parts(date.rates, policy)
        known = (date.later + dt * chain.chosen(date.cost, policy)).ravel()
        lag = 1 - 1 / (1 + dt * date.rates.arrivals)
        v, last, fresh = v.ravel(), np.inf, False
        for _ in range(MOST_CORRECTIONS):
            residual = known - self._keep * v + dt * (local @ v + jumps @ v)
            if (size := np.abs(residual / date.limit(v)).max()) <= _EVALUATION_LEFT:
                return v.reshape(chain.shape)
            # Old factors must achieve nine tenths of the fall that new ones would.
            if self._factors is None or (not fresh and size > (0.1 + 0.9 * lag) * last):
                matrix = self._keep * sparse.eye_array(v.size) - dt * local
                self._factors, fresh = splu(matrix.tocsc(), "MMD_AT_PLUS_A"), True
            v, last = v + self._factors.solve(residual), size
        raise unconverged(chain, date.n, float(np.abs(residual).max()))

    def _hamiltonian(self, date: _Date, v: Array, landed: Array) -> Array:
        """L^u V + f^u for every control, without the terms that are the same for all."""
        rise = np.diff(v, prepend=v[:, :1], append=v[:, -1:])
        east, west = date.rates.east, date.rates.west
        hamiltonian = east * rise[:, 1:] - west * rise[:, :-1] + date.cost + landed
        hamiltonian[..., ~self._chain.open] = 0.0  # a closed firm has no choice to make
        return hamiltonian


def unconverged(chain: Chain, n: int, residual: float) -> ConvergenceError:
    """The error for a date at which Howard's iteration reached its limit."""
    return ConvergenceError(
        f"policy iteration at t = {chain.times[n]:g} still has residual {residual:.1e} after "
        f"{MOST_CORRECTIONS} corrections; use more time steps",
        [residual],
    )


def _lowest_point(chain: Chain, hamiltonian: Array, policy: np.ndarray) -> Array:
    """The fractional index at which a parabola through the best three controls is lowest.

    A mean of the hedge itself would jump whenever a node changes its control, and then have no
    fixed point. This point moves continuously: it is halfway when two controls tie.
    """
    top = chain.grid.nu
    if top < 2:
        return policy
    middle = np.clip(policy, 1, top - 1)
    below, here, above = (chain.chosen(hamiltonian, middle + k) for k in (-1, 0, 1))
    curvature = below - 2 * here + above
    bowl = curvature > 1e-12 * np.abs(here)
    lowest = middle + (below - above) / np.where(bowl, 2 * curvature, 1.0)
    return np.where(bowl, np.clip(lowest, policy - 0.5, policy + 0.5).clip(0, top), policy)
