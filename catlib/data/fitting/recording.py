"""How losses were recorded: capped at a limit, or rounded to a step.

A sample from a continuous law has no ties, so ties are the evidence for limits and rounding.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import bdtr

from ..._support.arrays import Array
from ..._support.errors import real

#: A step below this share of the loss moves its likelihood by about 1e-4.
_NARROW = 0.02
#: A tail thins out, so it does not end in this many ties, or in over twice those just before.
_TIES_AT_LIMIT = 8
#: Ties are compared with those of this many smaller values.
_VALUES_BELOW = 5
#: A heap must be this unlikely under chance, since every value is tested for one.
_UNLIKELY = 1e-4
#: Heaps that hold less than this share of the losses hardly move the fit.
_NOTABLE_HEAPS = 1 / 50
#: Keeps a whole number of steps whole, whichever way the division rounds.
_SLACK = 1e-9


class Recording:
    """The ``limits`` and the rounding ``step`` of sorted losses; None finds them from ties."""

    def __init__(self, losses: Array, threshold: float, limit: Any, rounding: Any) -> None:
        above = losses[losses > threshold]
        self.limits = _limits(above, limit)
        if rounding is None:
            rounding = _step(above[~np.isin(above, self.limits)], threshold)
        self.step = step = real("rounding", rounding, at_least=0.0)
        if step:
            threshold = (math.floor(threshold / step + _SLACK) + 0.5) * step
        #: A loss is recorded above the threshold if its true size is above this.
        self.threshold = threshold
        z = self.record(losses[losses > threshold])
        self.recorded = z = z[z > threshold]

        # Each loss becomes a range of w = log(z / threshold): open if capped, a point if exact.
        self.capped = np.isin(z, self.limits)
        half_width = np.where(step > _NARROW * z, step / 2, 0.0)
        least_capped = (np.ceil(z / step - _SLACK) - 0.5) * step if step else z
        least = np.where(self.capped, least_capped, z - half_width)
        most = np.where(self.capped, math.inf, z + half_width)
        self.low = np.log(np.maximum(least / threshold, 1))
        self.high = np.log(most / threshold)

    def record(self, losses: Array) -> Array:
        """What the record would show for losses of these sizes."""
        rounded = np.round(losses / self.step) * self.step if self.step else losses
        return np.where(np.isin(losses, self.limits), losses, np.minimum(rounded, self.limits[-1]))

    def notes(self, limit_given: bool) -> Iterator[str]:
        """What was allowed for, and the ties that were not."""
        z = self.recorded
        capped = z[self.capped]
        if capped.size:
            yield (
                f"{capped.size} losses stop at {_listed(capped)}, taken to be a policy limit. "
                "They count as at least that large, so the law is that of losses before the "
                "limit; limit=math.inf takes them as they stand."
            )
        heaps = z[np.isin(z, _heaps(z)) & ~self.capped]
        if self.step:
            heaps = heaps[heaps > z[0]]  # the first range has none below it to compare with
            yield (
                f"The losses are taken to be rounded to the nearest {self.step:g}. Each counts "
                f"as its range, so the threshold is {self.threshold:g}; "
                "rounding=0 takes them as exact."
            )
        if heaps.size >= _NOTABLE_HEAPS * z.size:
            yield (
                f"{heaps.size} losses tie at {_listed(heaps)}, which biases the fit. If these are "
                "policy limits, list them in limit=; if some losses were rounded, pass the "
                "coarsest step as rounding=."
            )
        elif z[-3] < z[-2] == z[-1] and not (limit_given or self.step or capped.size):
            yield f"The two largest losses tie. If at a limit, pass limit={z[-1]:.10g}."


def _listed(amounts: Array) -> str:
    distinct = [f"{amount:,.10g}" for amount in np.unique(amounts)]
    if len(distinct) > 5:
        distinct[5:] = ["..."]
    return ", ".join(distinct)


def _limits(losses: Array, limit: Any) -> Array:
    """The user's limits, or else the largest loss if many tie there. Infinity stands for none."""
    if limit is None:
        before, top = np.unique_counts(losses).counts[-2:]
        limit = losses[-1] if top >= _TIES_AT_LIMIT or top > 2 * before else math.inf
    limits = np.ravel(limit).tolist()
    for value in limits:
        if value != math.inf:
            real("limit", value, above=0.0)
    return np.unique(limits or math.inf)


def _heaps(losses: Array) -> Array:
    """The values that tie more often than those just below them, beyond any likely chance."""
    values, counts = np.unique(losses, return_counts=True)
    n = _VALUES_BELOW
    padded = np.append(np.full(n, counts[:n].sum() / n), counts[:-1])
    below = np.convolve(padded, np.ones(n), "valid").round().astype(int)
    # If all n + 1 values were equally likely, the count of the lower ones would be binomial.
    return values[bdtr(below, below + counts, n / (n + 1)) < _UNLIKELY]


def _step(losses: Array, threshold: float) -> float:
    """The step of which nearly all losses are multiples, or 0 if it is too fine to matter."""
    values, counts = np.unique(losses, return_counts=True)
    for grid in values, values[counts > 1]:  # the second is clear of the odd exact loss
        if grid.size < 2 or counts.max() == 1:
            continue
        # The least gap is about one step, and the least value a whole number of steps.
        step = grid[0] / max(round(grid[0] / np.diff(grid).min()), 1)
        on_grid = np.isclose(losses / step, np.round(losses / step), rtol=1e-9, atol=1e-6)
        # Half a step at the threshold biases alpha by about this share of itself.
        bias = step / 2 / threshold / np.log(losses / threshold).mean()
        # Nine losses in ten lie on the grid, and the bias is a tenth of alpha's standard error.
        if on_grid.mean() > 0.9 and bias > 0.1 / math.sqrt(losses.size):
            return step
    return 0.0
