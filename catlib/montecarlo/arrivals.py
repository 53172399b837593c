"""Catastrophes for a cohort of paths, and the importance sampler that adds large ones.

The cost grows as a power p of a loss, so its mean is set by marks that few paths ever meet. A
*stressed* path gets the model's own catastrophes and one more, at a uniform date and with a mark
from a density g that is close to z^p nu(dz), normalised. If a share ``a`` of all paths is left
plain, the mixture has the likelihood ratio::

    1 / weight = a + (1 - a) / T * sum over the path's marks of g(z) / nu(z)

The weight never exceeds 1 / a, and it falls as z^-p, which cancels the growth of the cost. Nothing
here depends on the policy or on a solver.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..model import Model

_MARKS_AT_ONCE = 200_000


class LargeMarks:
    """The law g of the added mark: uniform in log z on narrow bands, or on the atoms of nu."""

    def __init__(self, model: Model) -> None:
        self._jumps, power = model.jumps, model.growth
        if self._jumps.atoms is None:
            logs = np.log(self._jumps.edges)
            self._logs = np.append(np.linspace(logs[:-1], logs[1:], 8, endpoint=False).T, logs[-1])
            self._widths = np.diff(self._logs)
            z = np.exp(self._logs[:-1] + self._widths / 2)
            rates = self._jumps.density(z) * z * self._widths
        else:
            z, rates = self._jumps.atoms
        with np.errstate(divide="ignore"):
            scores = np.log(rates) + power * np.log(z)
        chances = np.exp(scores - scores.max())
        self._chances = chances / chances.sum()

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Independent marks from g."""
        band = rng.choice(self._chances.size, size, p=self._chances)
        if self._jumps.atoms is not None:
            return self._jumps.atoms[0][band]
        return np.exp(self._logs[band] + self._widths[band] * rng.random(size))

    def ratio(self, z: Array) -> Array:
        """g(z) / nu(z), which is infinite at a mark that the model cannot produce."""
        if self._jumps.atoms is not None:
            atoms, rates = self._jumps.atoms
            at = np.minimum(np.searchsorted(atoms, z * (1 - 1e-12)), atoms.size - 1)
            return np.where(np.isclose(atoms[at], z, atol=0), self._chances[at] / rates[at], 0.0)
        with np.errstate(all="ignore"):
            heights = np.concatenate([[0.0], self._chances / self._widths, [0.0]])
            height = heights[np.searchsorted(self._logs, np.log(z), side="right")]
            return np.where(height > 0, height / (z * self._jumps.density(z)), 0.0)


class Arrivals:
    """The catastrophes of ``size`` paths, step by step. Those in ``stressed`` get one more.

    Once all steps are drawn, ``evidence`` holds each path's sum of g / nu, divided by the horizon.
    """

    def __init__(
        self, model: Model, steps: int, size: int, stressed: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._model, self._steps, self._size, self._rng = model, steps, size, rng
        self._large = LargeMarks(model) if stressed.size else None
        self._stressed = stressed
        self.evidence = np.zeros(size)

    def __iter__(self) -> Iterator[tuple[np.ndarray, Array]]:
        """For each step, the paths that are hit and their marks."""
        model, rng = self._model, self._rng
        added_at = rng.integers(self._steps, size=self._stressed.size)
        added = self._large.sample(added_at.size, rng) if self._large else np.empty(0)
        per_step = model.jumps.rate * model.horizon / self._steps * self._size
        span = math.ceil(_MARKS_AT_ONCE / max(per_step, 1.0))
        for first in range(0, self._steps, span):
            last = min(first + span, self._steps)
            # A Poisson total, scattered uniformly, is an independent Poisson count in every cell.
            count = rng.poisson(per_step * (last - first))
            due = (added_at >= first) & (added_at < last)
            step = np.append(rng.integers(first, last, count), added_at[due])
            path = np.append(rng.integers(self._size, size=count), self._stressed[due])
            marks = np.append(model.jumps.sample(count, rng), added[due])
            if self._large:
                ratios = self._large.ratio(marks) / model.horizon
                self.evidence += np.bincount(path, ratios, self._size)
            order = np.argsort(step, kind="stable")
            cuts = np.searchsorted(step[order], np.arange(first + 1, last))
            yield from zip(np.split(path[order], cuts), np.split(marks[order], cuts), strict=True)
