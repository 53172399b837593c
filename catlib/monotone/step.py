"""The linear algebra of one implicit step, for :mod:`.backward`.

The chapters solve a dense system for every policy, and multiply by the matrix of every control.
The same numbers come much sooner if work is carried over, within a date and to the next one:

- Only the hops are factorised. The landings of jumps are left to a few corrections.
- The factors of an earlier policy are used for as long as they do nearly as well as new ones.
- The jump terms of the Hamiltonian, which are its dearest part, are computed again only when the
  value has moved enough to matter.

Each saving leaves an error, which is held to a share of the residual that is allowed.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._support.arrays import Array
from .._support.errors import ConvergenceError
from ..common.meanfield import Flow, means_at
from .chain import Chain

#: A correction gains little if a step holds many catastrophes, so very many may be needed.
MOST_CORRECTIONS = 100_000

# Shares of the allowed residual, which together stay below it.
GAIN_SHARE = 0.01  # the gain that is left by not changing a control
_LAG_SHARE = 1 / 8  # the error of old jump terms
_EVALUATION_SHARE = 1 / 2  # the residual of a policy's linear system


def allowed_residual(value: Array, largest: float) -> Array:
    """The paper's 1e-10 of the ``largest`` value, and less where the value is far below that."""
    return 1e-10 * np.minimum(largest + 1e-12, 10 + 10 * np.abs(value))


def unconverged(date: float, residual: float) -> ConvergenceError:
    """The error for a date at which an iteration reached its limit."""
    return ConvergenceError(
        f"policy iteration at t = {date:g} still has residual {residual:.1e} at its limit; "
        "use more time steps",
        [residual],
    )


class ImplicitStep:
    """The equation at one date after another, as the caller fills ``values`` from the back."""

    def __init__(self, chain: Chain, flow: Flow | None, values: Array) -> None:
        self._chain = chain
        self._flow = flow
        self._values = values
        self._factors: Any = None
        self._jump_terms: Any = None
        self._later_jump_terms: Any = None  # those of the date after
        self._seen: Array | None = None  # the value from which this date's were computed

    def move_to(self, n: int) -> Array:
        """Set up the equation of date n. Returns a guess at its value, from the next two dates."""
        chain = self._chain
        means = means_at(self._flow, n)
        later = self._values[n + 1]
        self.date = chain.times[n]
        self._later = later
        self._rates = chain.rates(n, means)
        self._cost = chain.running_cost(n, means)
        self._largest = np.abs(later).max() + chain.dt * np.abs(self._cost).max()
        self._seen = None
        return 2 * later - self._values[min(n + 2, chain.grid.nt)]

    def evaluate(self, policy: np.ndarray, guess: Array) -> Array:
        """The value of ``policy``: the V for which (1 + delta dt) V - dt L V = V^(n+1) + dt f."""
        chain = self._chain
        dt = chain.dt
        hops, jumps = chain.parts(self._rates, policy)
        diagonal = 1 + chain.model.delta * dt
        known = (self._later + dt * chain.chosen(self._cost, policy)).ravel()
        # With new factors, a correction leaves this share of the residual. Old factors must
        # achieve nine tenths of that fall.
        left_by_new = 1 - 1 / (1 + dt * self._rates.arrivals)
        left_by_old = 0.1 + 0.9 * left_by_new

        value = guess.ravel()
        last_size = np.inf
        factors_are_new = False
        for _ in range(MOST_CORRECTIONS):
            residual = known - diagonal * value + dt * (hops @ value + jumps @ value)
            size = np.abs(residual / allowed_residual(value, self._largest)).max()
            if size <= _EVALUATION_SHARE:
                return value.reshape(chain.shape)
            too_slow = size > left_by_old * last_size
            if self._factors is None or (too_slow and not factors_are_new):
                matrix = diagonal * sparse.eye_array(value.size) - dt * hops
                self._factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A")
                factors_are_new = True
            value = value + self._factors.solve(residual)
            last_size = size
        raise unconverged(self.date, np.abs(residual).max())

    def negligible_gain(self, value: Array) -> Array:
        """The fall in the Hamiltonian for which a control is not worth changing."""
        return GAIN_SHARE / self._chain.dt * allowed_residual(value, self._largest)

    def hamiltonian(self, value: Array) -> Array:
        """H(u, V) for every control, [u, y, x], less the terms that are the same for all."""
        if self._jump_terms_are_stale(value):
            self._jump_terms = self._after_jumps(value)
            self._seen = value
        return self._hamiltonian(value, self._jump_terms)

    def guessed_hamiltonian(self, guess: Array) -> Array:
        """The Hamiltonian at the start of a date, with jump terms extrapolated from later ones."""
        if self._jump_terms is None:
            self._jump_terms = self._later_jump_terms = self._after_jumps(guess)
        extrapolated = 2 * self._jump_terms - self._later_jump_terms
        self._later_jump_terms = self._jump_terms
        return self._hamiltonian(guess, extrapolated)

    def _hamiltonian(self, value: Array, jump_terms: Array) -> Array:
        rates = self._rates
        rise = np.diff(value, prepend=value[:, :1], append=value[:, -1:])
        hops = rates.x_up * rise[:, 1:] - rates.x_down * rise[:, :-1]
        hamiltonian = hops + self._cost + jump_terms
        hamiltonian[..., ~self._chain.open] = 0.0  # a closed firm has no choice to make
        return hamiltonian

    def _after_jumps(self, value: Array) -> Array:
        """For each control, the sum over marks of the rate times the value at the landing."""
        first, *others = (part.after(weight * value) for weight, part in self._rates.landings)
        return sum(others, first)

    def _jump_terms_are_stale(self, value: Array) -> bool:
        if self._seen is None:
            return True
        error = self._chain.dt * self._rates.arrivals * np.abs(value - self._seen)
        return bool((error > _LAG_SHARE * allowed_residual(value, self._largest)).any())
