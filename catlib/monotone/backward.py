"""The best hedge, backwards in time, as in the chapter "Policy iteration".

Given the value V^(n+1) at the next date, the value V at date n solves::

    (1 + delta dt) V - dt min over u of H(u, V) = V^(n+1),    H(u, V) = L^u V + f^u

:func:`howard` solves that for one date, and :func:`backward` hands each value to the date before.
The linear algebra, with all that makes it cheap, is in :mod:`.step`.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from .._support.progress import progress
from ..common.meanfield import Flow
from .chain import Chain
from .step import ImplicitStep, unconverged

#: Policy iteration is Newton's method, and takes a few rounds. This limit only ends a cycle.
MOST_ROUNDS = 100_000


class Sweep(NamedTuple):
    """The value [date, y, x] against the ``flow``, and the policy, as indices of controls.

    ``hedges`` is the policy too, but has fractional indices if a mean depends on the hedge.
    """

    values: Array
    policy: np.ndarray
    hedges: np.ndarray
    flow: Flow | None


class Unsuited(Exception):
    """The tables of a chain do not have the form that the compiled kernels need."""


def howard(step: ImplicitStep, value: Array, policy: np.ndarray) -> tuple[Array, Array]:
    """Make ``policy`` the best one for this step. Returns its value, and the Hamiltonian there."""
    for _ in range(MOST_ROUNDS):
        value = step.evaluate(policy, value)  # evaluate
        hamiltonian = step.hamiltonian(value)
        gain = improve(policy, hamiltonian, step.negligible_gain(value))  # improve
        if not gain:  # stop
            return value, hamiltonian
    raise unconverged(step.date, gain)


def improve(policy: np.ndarray, hamiltonian: Array, negligible: Array) -> float:
    """Switch each state of ``policy`` to its best control. Returns the largest gain, or 0.

    A control changes only for a real gain, since rounding could swap two equal ones for ever.
    """
    present = np.take_along_axis(hamiltonian, policy[None], axis=0)[0]
    gain = present - hamiltonian.min(axis=0)
    better = gain > negligible
    policy[better] = hamiltonian[:, better].argmin(axis=0)
    return gain[better].max(initial=0.0)


def backward(chain: Chain, flow: Flow | None = None) -> Sweep:
    """The least cost and the best policy at every date, against the means ``flow`` if given."""
    nt = chain.grid.nt
    values = np.empty((nt + 1, *chain.shape))
    values[nt] = chain.terminal_cost(flow)
    policy = np.zeros(values.shape, np.int16)
    hedges: np.ndarray = policy
    if chain.accelerator:
        with suppress(Unsuited):  # a coupling may come to depend on u at a later date
            chain.accelerator.backward(chain, flow, values, policy)
            return Sweep(values, policy, hedges, flow)
    if flow is not None and chain.hedge_is_averaged:
        hedges = np.empty(values.shape)

    step = ImplicitStep(chain, flow, values)
    with progress("backward sweep", nt) as bar:
        for n in reversed(range(nt)):
            # The later dates give a guess at the value, and the best policy for it is nearly right.
            guess = step.move_to(n)
            policy[n] = policy[n + 1]
            improve(policy[n], step.guessed_hamiltonian(guess), step.negligible_gain(guess))
            values[n], hamiltonian = howard(step, guess, policy[n])
            if hedges is not policy:
                hedges[n] = _between_controls(chain, hamiltonian, policy[n])
            bar.update()
    # No hedge is chosen at the horizon, so the last one is held.
    policy[nt] = policy[nt - 1]
    hedges[nt] = hedges[nt - 1]
    return Sweep(values, policy, hedges, flow)


def follow(chain: Chain, flow: Flow | None, policy: np.ndarray) -> Array:
    """The cost [date, y, x] of following ``policy``: evaluate, and do not improve."""
    values = np.empty(policy.shape)
    values[-1] = chain.terminal_cost(flow)
    if chain.accelerator:
        with suppress(Unsuited):
            chain.accelerator.follow(chain, flow, values, policy)
            return values
    step = ImplicitStep(chain, flow, values)
    for n in reversed(range(chain.grid.nt)):
        guess = step.move_to(n)
        values[n] = step.evaluate(policy[n], guess)
    return values


def _between_controls(chain: Chain, hamiltonian: Array, policy: np.ndarray) -> Array:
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
    bowl = curvature > 1e-12 * np.abs(here)  # by more than rounding
    lowest = middle + (below - above) / np.where(bowl, 2 * curvature, 1.0)
    return np.where(bowl, np.clip(lowest, policy - 0.5, policy + 0.5).clip(0, top), policy)
