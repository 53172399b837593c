"""The forward equation: the population's law, moved by the transpose of the same generator::

    m <- (I + dt_F L^T) m,    dt_F at most one over the top rate

Every entry of that matrix is non-negative and every column sums to one, so the law stays a law
without clipping or renormalising.
"""

import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, scalar_or_array, within
from ..errors import AccuracyWarning
from ..model import Model, check_solvable
from ..policy import Policy, Solution, as_feedback
from ..progress import progress
from . import kernels
from .chain import Chain
from .grid import Grid, check_grid
from .runtime import all_cores


class Population:
    """The law of (X, Y) on a grid, at every date.

    Attributes
    ----------
    model, grid, times
        What was solved, and the dates.
    mass
        Probabilities, indexed [date, y, x].
    substeps
        Explicit steps taken between two dates.
    mass_error
        The largest departure of the total probability from one.
    """

    def __init__(self, chain: Chain, mass: Array) -> None:
        self.model, self.grid, self.times, self.mass = chain.model, chain.grid, chain.times, mass
        self.substeps = substeps(chain)
        self._surplus = mass.sum(axis=1)
        self.mass_error = float(np.abs(self._surplus.sum(axis=1) - 1).max())

    def __repr__(self) -> str:
        return (
            f"Population of {self.model} on {self.grid}: {self.substeps} substeps, mass within "
            f"{self.mass_error:.0e} of one"
        )

    def surplus_law(self, t: float) -> Array:
        """The probability of each node of ``grid.x`` at the date nearest to t."""
        date = within("t", t, (0.0, self.model.horizon))
        return self._surplus[np.abs(self.times - date).argmin()].copy()

    def weak_moment(self, t: ArrayLike) -> Any:
        """M_S(t): the mean of (x_crit - X)_+."""
        means = self._surplus @ self.model.shortfall(self.grid.x)
        return scalar_or_array(
            np.interp(within("t", t, (0, self.model.horizon)), self.times, means)
        )


def population(model: Model, policy: Policy, grid: Grid | None = None) -> Population:
    """The law of the state when every insurer follows ``policy``, by the monotone scheme.

    Parameters
    ----------
    model
        The dynamics and the initial law.
    policy
        A solution, a constant hedge, or a function ``policy(x, y, t)`` of arrays. Its hedges are
        rounded to the grid's controls.
    grid
        By default ``Grid.stretched(model)``. The law is accurate to first order in the mesh.
    """
    check_solvable(model)
    feedback = as_feedback(model, policy)
    grid = Grid.stretched(model) if grid is None else grid
    check_grid(model, grid)
    chain = Chain(model, grid)
    x, y = np.meshgrid(grid.x, grid.y)
    controls = np.empty((grid.nt, *chain.shape), np.int16)
    for n in range(grid.nt):
        controls[n] = np.rint(feedback(x, y, float(chain.times[n])) / (chain.controls[1] or 1.0))
    law = Population(chain, forward(chain, controls))
    if isinstance(policy, Solution):
        outside = (x != np.clip(x, *policy.x_range)) | (y != np.clip(y, *policy.y_range))
        if (share := law.mass.mean(axis=0)[outside].sum()) > 0.01:
            message = f"{share:.0%} of the population is outside the range of the policy"
            warnings.warn(f"{message}; solve it on a wider one", AccuracyWarning, stacklevel=2)
    return law


def substeps(chain: Chain) -> int:
    """Explicit steps per date. No policy changes this, so all flows share one law of Y."""
    return max(1, math.ceil(chain.dt * chain.top_rate))


def forward(chain: Chain, policy: np.ndarray) -> Array:
    """The law at every date, indexed [date, y, x], for control indices at each date."""
    nt, nx, count = chain.grid.nt, chain.grid.x.size, substeps(chain)
    mass = np.empty((nt + 1, *chain.shape))
    mass[0] = chain.initial_law()
    law = chain.padded(mass[0])
    with all_cores(), progress("forward sweep", nt) as bar:
        for n in range(nt):
            law = kernels.spread(chain.rates, law, policy[n], chain.dt / count, count)
            mass[n + 1] = law[:, :nx]
            bar.update()
    drift, least = np.abs(mass.sum(axis=(1, 2)) - 1).max(), mass.min()
    if not (drift <= 1e-12 and least >= -1e-14):
        message = f"the law's mass is off by {drift:.1e} and its least entry is {least:.1e}"
        warnings.warn(f"{message}, after {nt * count} steps", AccuracyWarning, stacklevel=3)
    return mass


def distance(first: Array, second: Array, x: Array) -> float:
    """An upper bound on the largest W1 distance over dates, for flows with one law of Y.

    Moving mass along x only is one way to transport it, and costs the sum over y of the areas
    between the cumulative distributions.
    """
    areas = (
        np.abs(np.cumsum(a - b, axis=1)[:, :-1]) @ np.diff(x)
        for a, b in zip(first, second, strict=True)
    )
    return max(float(area.sum()) for area in areas)
