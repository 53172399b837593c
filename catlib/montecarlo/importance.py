"""The importance sampler, which adds a large loss to some of the paths.

The cost grows as a power p of a loss, so its mean is set by marks that few paths ever meet. A
*stressed* path gets the model's own catastrophes and one more, at a date of the same law and with a
mark from a density g that is close to loss(z)^p nu(dz), normalised. If a share ``a`` of all paths
is left plain, and T is the integral of the arrival factor, the mixture has the likelihood ratio::

    1 / weight = a + (1 - a) / T * sum over the path's marks of g(z) / nu(z)

The weight never exceeds 1 / a, and it falls as loss^-p, which cancels the growth of the cost.
Nothing here depends on the policy, so that policies can be compared path by path.
"""

import numpy as np
from scipy.special import softmax

from .._support.arrays import Array, expand
from ..model.equations import Equations
from ..model.jumps import JumpMeasure

_BANDS = 8  # to each panel of the measure, which keeps g / nu nearly level within a band


class AddedMarks:
    """The law g of the added mark: uniform in log z on narrow bands, or on the atoms of nu."""

    def __init__(self, equations: Equations, jumps: JumpMeasure, storm_years: float) -> None:
        self.jumps = jumps
        if jumps.atoms is None:
            logs = np.log(jumps.edges)
            starts = np.linspace(logs[:-1], logs[1:], _BANDS, endpoint=False, axis=1)
            self._logs = np.append(starts, logs[-1])
            self._widths = np.diff(self._logs)
            z = np.exp(self._logs[:-1] + self._widths / 2)
            rates = jumps.density(z) * z * self._widths
        else:
            z, rates = jumps.atoms

        # g mixes one law for each of three hedges, and one for the marks that move prices.
        hedges = equations.model.u_max * np.array([[0.0], [0.5], [1.0]])
        losses = equations.loss(equations.model.theta, z, hedges)
        sizes = np.vstack([expand(losses, z), abs(equations.price_jump(z))])
        sizes = sizes[sizes @ rates > 0]
        #: False if no mark comes or has any effect, so that there is nothing to add.
        self.exist = bool(len(sizes) and storm_years)
        if self.exist:
            with np.errstate(divide="ignore"):
                log_stakes = np.log(rates) + max(equations.growth[0], 1.0) * np.log(sizes)
            self._chances = softmax(log_stakes, axis=1).mean(axis=0)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Independent marks from g."""
        band = rng.choice(self._chances.size, size, p=self._chances)
        if self.jumps.atoms is not None:
            return self.jumps.atoms[0][band]
        return np.exp(self._logs[band] + self._widths[band] * rng.random(size))

    def ratio(self, z: Array) -> Array:
        """g(z) / nu(z), which is infinite at a mark that the model cannot produce."""
        if self.jumps.atoms is not None:
            atoms, rates = self.jumps.atoms
            at = np.minimum(np.searchsorted(atoms, z), atoms.size - 1)
            return np.where(atoms[at] == z, self._chances[at] / rates[at], 0.0)
        with np.errstate(all="ignore"):
            heights = np.concatenate([[0.0], self._chances / self._widths, [0.0]])
            height = heights[np.searchsorted(self._logs, np.log(z), side="right")]
            return np.where(height > 0, height / (z * self.jumps.density(z)), 0.0)
