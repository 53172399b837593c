"""How losses were recorded: capped at a limit, rounded to a step, and over which years.

A sample from a continuous law has no ties, so ties are the evidence for limits and rounding.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ..._support.arrays import Array
from ..._support.errors import real

_NARROW = 0.02  # a step below this share of the loss moves its likelihood by about 1e-4
#: A tail thins out, so it does not end in this many ties, or in over twice those just before.
_TIES_AT_LIMIT = 8
#: Ties are compared with those of this many smaller values, and a gap with this many on each side.
_VALUES_BELOW, _GAPS_AROUND = 5, 15
#: How unlikely a finding must be under chance: a heap more so, as every value is tested for one.
_UNLIKELY, _UNLIKELY_HEAP = 0.01, 1e-4
#: Heaps that hold less than this share of the losses hardly move the fit.
_NOTABLE_HEAPS = 1 / 50


class Recording:
    """The ``limits`` and the rounding ``step`` of sorted losses; None finds them from ties."""

    def __init__(self, losses: Array, threshold: float, limit: Any, rounding: Any) -> None:
        above = losses[losses > threshold]
        top, before = np.unique(above, return_counts=True)[1][[-1, -2]]
        heaped = top >= _TIES_AT_LIMIT or top > 2 * before
        given = above[-1:][[heaped]] if limit is None else np.ravel(limit)
        checked = (x if x == math.inf else real("limit", x, above=0.0) for x in given.tolist())
        self.limits = np.unique([*checked] or math.inf)
        if rounding is None:
            rounding = _step(above[~np.isin(above, self.limits)], threshold)
        self.step = step = real("rounding", rounding, at_least=0.0)
        #: A loss is recorded above the threshold if its true size is above this.
        self.threshold = (math.floor(threshold / step + 1e-9) + 0.5) * step if step else threshold
        z = self.record(losses[losses > self.threshold])
        self.recorded = z = z[z > self.threshold]

        capped, self.notes = np.isin(z, self.limits), []
        # Each loss becomes a range of w = log(z / threshold): open if capped, a point if exact.
        half = np.where(step > _NARROW * z, step / 2, 0.0)
        edge = (np.ceil(z / step - 1e-9) - 0.5) * step if step else z
        self.low = np.log(np.maximum(np.where(capped, edge, z - half) / self.threshold, 1))
        self.high = np.where(capped, math.inf, np.log((z + half) / self.threshold))
        if capped.any():
            self.notes.append(
                f"{capped.sum()} losses stop at {_listed(z[capped])}, taken to be a policy limit. "
                "They count as at least that large, so the law is that of losses before the "
                "limit; limit=math.inf takes them as they stand."
            )
        if step:
            self.notes.append(
                f"The losses are taken to be rounded to the nearest {step:g}. Each counts as its "
                f"range, so the threshold is {self.threshold:g}; rounding=0 takes them as exact."
            )
        heaps = z[np.isin(z, _heaps(z)) & ~capped & ((z > z[:1]) | (not step))]
        if heaps.size >= max(_NOTABLE_HEAPS * z.size, 1):
            self.notes.append(
                f"{heaps.size} losses tie at {_listed(heaps)}, which biases the fit. If these are "
                "policy limits, list them in limit=; if some losses were rounded, pass the "
                "coarsest step as rounding=."
            )
        elif limit is None and not (step or capped.any()) and (z == z[-1:]).sum() == 2:
            self.notes.append(
                f"The two largest losses tie. If at a limit, pass limit={z[-1]:.10g}."
            )

    def record(self, losses: Array) -> Array:
        """What the record would show for losses of these sizes."""
        rounded = np.round(losses / self.step) * self.step if self.step else losses
        return np.where(np.isin(losses, self.limits), losses, np.minimum(rounded, self.limits[-1]))


def _listed(amounts: Array) -> str:
    distinct = [f"{amount:,.10g}" for amount in np.unique(amounts)]
    return ", ".join(distinct[:5]) + ", ..." * (len(distinct) > 5)


def _heaps(losses: Array) -> Array:
    """The values that tie more often than those just below them, beyond any likely chance."""
    values, counts = np.unique(losses, return_counts=True)
    n = _VALUES_BELOW
    below = np.convolve([*[counts[:n].sum() / n] * n, *counts], np.ones(n), "valid")[:-1].round()
    # If all n + 1 values were equally likely, the count of the lower ones would be binomial.
    return values[bdtr(below, (below + counts).astype(int), n / (n + 1)) < _UNLIKELY_HEAP]


def _step(losses: Array, threshold: float) -> float:
    """The step of which nearly all losses are multiples, or 0 if it is too fine to matter."""
    values, counts = np.unique(losses, return_counts=True)
    for grid in values, values[counts > 1]:  # the second is clear of the odd exact loss
        if grid.size > 1 and counts.max() > 1:
            step = float(grid[0] / max(round(grid[0] / np.diff(grid).min()), 1))
            # Half a step at the threshold biases alpha by about this share of itself.
            bias = step / 2 / threshold / np.log(losses / threshold).mean()
            regular = np.isclose(losses / step, np.round(losses / step), rtol=1e-9, atol=1e-6)
            # Nine losses in ten lie on the grid, and the bias is a tenth of alpha's standard error.
            if regular.mean() > 0.9 and bias > 0.1 / math.sqrt(losses.size):
                return step
    return 0.0


def observation_period(losses: Any, exceeds: Any, years: Any) -> tuple[float | None, list[str]]:
    """The length of the period, and notes on its source, on holes and on a changing rate."""
    years = None if years is None else real("years", years, above=0.0)
    index = getattr(losses, "index", None)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or index.dropna().nunique() < 2:
        return years, [] if years else ["There is no arrival rate without dates or years=."]

    dates = index.dropna().sort_values()
    first, last, yearly = dates[0], dates[-1], (dates.day_of_year == 1).all()
    span, notes = (last - first).days / 365.25, []
    # Claims from one event share a date, so they count once, unless only years are known.
    events = dates if yearly else dates.unique()
    gaps = np.diff(events.year) if yearly else np.diff((events - first).days) / 365.25
    silences = {k: gaps[k] - yearly for k in np.flatnonzero(gaps > 1).tolist()}
    holes = {k: length for k, length in silences.items() if _chance(gaps, k, length) < _UNLIKELY}
    if years is None:
        years, period = float(last.year - first.year + 1), f"{first.year} to {last.year}"
        # Chance leaves a few mean gaps empty at the two ends, but hardly eight, or 2% of the span.
        # If more is empty, the record began or ended within a year, and we count whole months.
        chance_gaps = max(8 * span / dates.size, 0.02 * span)
        if years - span > chance_gaps and not yearly:
            years += (last.month - first.month - 11) / 12
            period = f"{first:%Y-%m} to {last:%Y-%m}"
        notes.append(f"The period is taken to be the whole of {period}; years= overrides it.")
    elif years < 0.99 * (covered := span - sum(silences.values())):
        raise ValueError(
            f"years = {years:g} is shorter than the {covered:.3g} years that the losses cover from "
            f"{first:%Y-%m-%d} to {last:%Y-%m-%d}; correct it, or pass that period's losses only"
        )
    if holes:
        where = " or ".join(f"from {events[k]:%Y-%m-%d} to {events[k + 1]:%Y-%m-%d}" for k in holes)
        rest = years - sum(holes.values())
        effect = (
            f"If records are missing, pass years={rest:.3g}: the rate is then {years / rest:.3g}"
        )
        effect = f"{effect} times as high." if years > span - 0.5 else "years= leaves that out."
        notes.append(f"The record has a hole, with no loss {where}. {effect}")
    # At a steady rate each exceedance is as likely to fall in one half as in the other. Those
    # within a few days of the middle count for neither.
    times = np.asarray((index[exceeds].dropna() - first).days / 365.25)
    times -= sum(n * (index[exceeds].dropna() > events[k]) for k, n in holes.items())
    middle = (span - sum(holes.values())) / 2
    early, late = int((times < middle - 1e-2).sum()), int((times > middle + 1e-2).sum())
    if early + late and 2 * bdtr(min(early, late), early + late, 0.5) < _UNLIKELY:
        notes.append(
            f"The rate is not steady: {early} exceedances fall in the first half of the record "
            f"and {late} in the second. Its interval assumes a constant rate."
        )
    return years, notes


def _chance(gaps: Array, k: int, length: float) -> float:
    """The chance of so long a gap anywhere in a Poisson stream with the pace of those around it."""
    around = np.append(gaps[max(k - _GAPS_AROUND, 0) : k], gaps[k + 1 : k + 1 + _GAPS_AROUND])
    return gaps.size * (around.sum() / (around.sum() + length)) ** around.size
