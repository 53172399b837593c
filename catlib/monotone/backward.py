"""The backward sweep. At each date Howard's iteration solves::

    (1 + delta dt) V^n - dt min over u of [L^u V^n + f^u] = V^(n+1)

The policy is improved by walking downhill from the last one, which finds the minimum only if the
Hamiltonian has one valley. So the sweep stops at checkpoints to try every control. Nodes with
several valleys are searched in full from then on, and a stretch that missed one is done again.
After such a miss, and on small grids throughout, every date is a checkpoint.
"""

import dataclasses

import numpy as np

from ..arrays import Array
from ..errors import ConvergenceError
from ..progress import progress
from . import kernels
from .chain import Chain
from .runtime import all_cores

_LONGEST_STRETCH = 64
_CHEAP_SEARCH = 4e6  # multiplications, roughly twice those of one full search
_MOST_CORRECTIONS = 100_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """Values and control indices at every date."""

    values: Array
    policy: np.ndarray


def backward(
    chain: Chain,
    weak: Array | None = None,
    surge: Array | None = None,
    policy: np.ndarray | None = None,
) -> Sweep:
    """Solve against the moments M_S and M_D at each date, if given.

    With a ``policy``, control indices at each date, it is evaluated and not improved.
    """
    model, grid, dt, rates = chain.model, chain.grid, chain.dt, chain.rates
    x, y, nt = grid.x, grid.y[:, None], grid.nt
    weak, surge = (np.zeros(nt + 1) if m is None else m for m in (weak, surge))
    psi_s, psi_d = model.shortfall(x), model.surge(y)
    in_x = dt * (model.omega * psi_s**model.q + model.gamma_s * weak[:, None] * psi_s)
    in_y = dt * (model.zeta * psi_d**model.m + model.gamma_d * surge * psi_d).T.copy()

    optimise = policy is None
    values = np.empty((nt + 1, *chain.shape))
    controls = np.zeros(values.shape, np.int16) if policy is None else policy
    values[nt] = model.terminal_cost(x, y) + model.terminal_gamma_s * weak[nt] * psi_s
    values[nt] += model.terminal_gamma_d * surge[nt] * psi_d
    v, work = chain.padded(0.0), np.empty((y.size, kernels.LAYERS, x.size))
    rugged, found = np.ones(chain.shape, bool), np.zeros(chain.shape, bool)

    late = nt
    longest = 1 if optimise and grid.nu * y.size * x.size**2 < _CHEAP_SEARCH else _LONGEST_STRETCH
    with all_cores(), progress("backward sweep", nt) as bar:
        while late > 0:
            early = max(late - min(max(3 * (nt - late), 1), longest), 0)
            stuck = kernels.march(
                rates, values, controls, early, late, in_x, in_y, dt, model.delta,
                rugged, optimise, _MOST_CORRECTIONS, v, work,
            )  # fmt: skip
            if stuck >= 0:
                residual = float(np.abs(work[:, kernels.RESIDUAL]).max())
                raise ConvergenceError(
                    f"policy iteration at t = {chain.times[stuck]:g} still has residual "
                    f"{residual:.1e} after {_MOST_CORRECTIONS} corrections; use more time steps",
                    [residual],
                )
            if optimise:
                slack = work[:, kernels.LIMIT] / dt
                missed = kernels.audit(rates, v, controls[early], slack, found) > slack
                if (missed & ~rugged).any():
                    rugged |= _widen(found | missed)
                    longest = 1
                    continue
                rugged[:] = _widen(found)
            bar.update(late - early)
            late = early
    if optimise:
        controls[nt] = controls[nt - 1]
    return Sweep(values, controls)


def _widen(marked: np.ndarray) -> np.ndarray:
    """Also mark the neighbours in x, where a second valley is likely to appear next."""
    out = marked.copy()
    out[:, 1:] |= marked[:, :-1]
    out[:, :-1] |= marked[:, 1:]
    return out
