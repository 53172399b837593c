"""Over which years losses were recorded, and whether they arrived at a steady rate."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ..._support.arrays import Array
from ..._support.errors import real

_DAYS_A_YEAR = 365.25
#: A gap is compared with this many on each side.
_GAPS_AROUND = 15
#: How unlikely a hole or a change of rate must be under chance.
_UNLIKELY = 0.01


def observation_period(losses: Any, exceeds: Any, years: Any) -> tuple[float | None, list[str]]:
    """The length of the period, and notes on its source, on holes and on a changing rate."""
    if years is not None:
        years = real("years", years, above=0.0)
    index = getattr(losses, "index", None)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or index.nunique() < 2:
        return years, [] if years else ["There is no arrival rate without dates or years=."]

    dates = index.dropna().sort_values()
    first, last = dates[0], dates[-1]
    span = (last - first).days / _DAYS_A_YEAR
    only_years = (dates.day_of_year == 1).all()
    if only_years:
        events = dates
        gaps = np.diff(events.year)
    else:  # claims from one event share a date, so they count once
        events = dates.unique()
        gaps = np.diff((events - first).days) / _DAYS_A_YEAR
    # A silence is a gap of over a year, and a hole is one that chance does not explain.
    silences = {k: gaps[k] - only_years for k in np.flatnonzero(gaps > 1).tolist()}
    holes = {k: length for k, length in silences.items() if _chance(gaps, k, length) < _UNLIKELY}
    covered = span - sum(silences.values())
    lost = sum(holes.values())

    notes = []
    if years is None:
        years = float(last.year - first.year + 1)
        period = f"{first.year} to {last.year}"
        # Chance leaves a few mean gaps empty at the two ends, but hardly eight, or 2% of the span.
        # If more is empty, the record began or ended within a year, and we count whole months.
        if years - span > span * max(8 / dates.size, 0.02) and not only_years:
            years += (last.month - first.month - 11) / 12
            period = f"{first:%Y-%m} to {last:%Y-%m}"
        notes.append(f"The period is taken to be the whole of {period}; years= overrides it.")
    elif years < 0.99 * covered:
        raise ValueError(
            f"years = {years:g} is shorter than the {covered:.3g} years that the losses cover from "
            f"{first:%Y-%m-%d} to {last:%Y-%m-%d}; correct it, or pass that period's losses only"
        )
    if holes:
        where = " or ".join(f"from {events[k]:%Y-%m-%d} to {events[k + 1]:%Y-%m-%d}" for k in holes)
        effect = "years= leaves that out."
        if years > span - 0.5:
            effect = (
                f"If records are missing, pass years={years - lost:.3g}: "
                f"the rate is then {years / (years - lost):.3g} times as high."
            )
        notes.append(f"The record has a hole, with no loss {where}. {effect}")

    # The time of each exceedance from the middle of the record, with the holes closed up.
    exceedances = index[exceeds].dropna()
    times = (exceedances - first).days / _DAYS_A_YEAR - (span - lost) / 2
    for k, length in holes.items():
        times -= length * (exceedances > events[k])
    return years, notes + _unsteady_rate(times)


def _chance(gaps: Array, k: int, length: float) -> float:
    """The chance of so long a gap anywhere in a Poisson stream with the pace of those around it."""
    around = np.append(gaps[:k][-_GAPS_AROUND:], gaps[k + 1 :][:_GAPS_AROUND])
    return gaps.size * (around.sum() / (around.sum() + length)) ** around.size


def _unsteady_rate(times: Array) -> list[str]:
    """A note, if the times fall on one side of 0 more often than chance allows."""
    # Those within a few days of the middle count for neither half.
    early = (times < -0.01).sum()
    late = (times > 0.01).sum()
    if 2 * bdtr(min(early, late), early + late, 0.5) >= _UNLIKELY:
        return []
    return [
        f"The rate is not steady: {early} exceedances fall in the first half of the record "
        f"and {late} in the second. Its interval assumes a constant rate."
    ]
