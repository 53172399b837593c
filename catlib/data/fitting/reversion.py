"""The speed and volatility with which a cost index returns to its long-run level.

The log index is taken to follow::

    dY = kappa (theta - Y) dt + sigma_i dB

and is fitted by its exact transition law, given the first observation.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.optimize import brentq
from scipy.special import chdtrc, ndtri

from ..._support.arrays import Array, Interval
from ..._support.errors import warn_caller
from .summary import Seed, check_level, draw_notes, estimate, generator, normal_above, summary
from .transitions import Transitions

#: A year of months. Fewer leave too little to estimate three parameters.
FEWEST_LEVELS = 12


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OUFit:
    """What ``fit_ou`` found, with time in years."""

    #: The plain maximum likelihood speed, which is too high on average and can be negative.
    kappa: float
    #: The median-unbiased speed, at least 0.
    kappa_corrected: float
    #: The volatility of the log index.
    sigma_i: float
    #: The long-run level of the log index, after deflation; NaN unless ``kappa`` is positive.
    theta: float
    #: The last log level less ``theta``; NaN if the series neither reverts nor crosses ``theta``.
    y0: float
    #: The interval of the speed. It allows for the bias, so it is not centred on ``kappa``.
    kappa_interval: Interval
    #: The interval of ``sigma_i``.
    sigma_i_interval: Interval
    #: Whether the data rule out a random walk, so that ``kappa_interval`` lies above 0.
    reverts: bool
    #: How many levels were fitted.
    observations: int
    #: The time from the first to the last.
    years: float
    #: The confidence level of the intervals.
    level: float
    #: What a reader of these numbers should know.
    notes: tuple[str, ...]
    #: Rows of speeds, their normal scores, and their sums of squared errors.
    _curve: Array

    @property
    def kappa_bias(self) -> float:
        """The small-sample bias, ``kappa`` less ``kappa_corrected``."""
        return self.kappa - self.kappa_corrected

    def __repr__(self) -> str:
        corrected = f"{self.kappa_corrected:.4g} without its bias of {self.kappa_bias:+.2g}"
        lines = [
            f"Ornstein-Uhlenbeck fit to {self.observations:,} levels over {self.years:.3g} years, "
            f"with {100 * self.level:g}% intervals",
            estimate("kappa", self.kappa, self.kappa_interval, corrected if self.kappa > 0 else ""),
            estimate("sigma_i", self.sigma_i, self.sigma_i_interval),
        ]
        if math.isfinite(self.y0):
            lines.append(f"  theta   {self.theta:<11.4g}the last log level is {self.y0:+.3f} off")
        return summary(lines, self.notes)

    def resample(self, seed: Seed) -> "OUFit":
        """A copy with ``kappa`` and ``sigma_i`` drawn from their joint uncertainty.

        The draws come from the confidence distribution behind the intervals, given that ``kappa``
        is positive, so they are free of the bias that refitting simulated paths would double.
        ``theta`` and ``y0`` keep their values.
        """
        rng = generator(seed, stream=2)
        kappas, scores, squares = self._curve
        if kappas[-1] == 0:
            raise ValueError("the index rules out every positive kappa, so none can be drawn")
        score = normal_above(scores[0], rng)
        kappa = float(np.interp(score, scores, kappas))
        variance = np.interp(score, scores, squares) / rng.chisquare(self.observations - 1)
        return dataclasses.replace(
            self,
            kappa=kappa,
            kappa_corrected=kappa,
            sigma_i=math.sqrt(variance),
            reverts=True,
            notes=draw_notes("kappa", scores[0]),
        )


def fit_ou(index: Any, deflator: Any = None, *, level: float = 0.95) -> OUFit:
    """Fit an Ornstein-Uhlenbeck process to the logarithm of a cost index.

    Warns if the data cannot tell the series from one that does not revert.

    Parameters
    ----------
    index
        A Series of at least 12 positive levels, indexed by date or by time in years. Gaps and
        uneven dates are allowed. In monthly, quarterly and annual series a month is 1/12 year.
    deflator
        A general price index of the same form, by which ``index`` is divided. It is interpolated
        between its own dates, and levels outside them are left out.
    level
        Confidence level of the intervals.
    """
    level = check_level(level)
    dates, times, y, notes = _log_levels(index, deflator)
    if y.size < FEWEST_LEVELS:
        where = "" if deflator is None else " within the dates of the deflator"
        raise ValueError(
            f"index has {y.size} levels{where}; supply at least {FEWEST_LEVELS} for a fit"
        )
    if np.ptp(np.diff(y) / np.diff(times)) < 1e-9:
        raise ValueError(
            "index is constant or grows at a constant rate, so it has no volatility to fit; "
            "check the column, and that the deflator is a different series"
        )
    # A speed is kappa times the span of the dates.
    span = float(times[-1] - times[0])
    steps = y.size - 1
    path = Transitions((times - times[0]) / span, y - y.mean())
    speed = path.most_likely()
    spikes = _spike_notes(path, speed, span, dates)
    if math.isinf(speed):
        raise ValueError(
            "successive levels of index are unrelated, so kappa is too high to measure; "
            "supply more frequent levels, and levels rather than changes. " + "".join(spikes)
        )
    pull, errors = path.regression(speed)
    theta = float(y.mean() + pull / speed) if speed > 0 else math.nan

    speeds, scores = path.confidence_curve()
    kappas = speeds / span
    squares = path.squares(speeds) / span
    score = ndtri((1 + level) / 2)
    low, median, high = np.interp([-score, 0, score], scores, kappas, right=math.inf).tolist()
    if low == 0:
        finding = "The index does not revert"
        if speed > 0:
            finding += " measurably: the interval of kappa reaches 0, a random walk"
        advice = " If the index includes inflation, pass a deflator." if deflator is None else ""
        notes.insert(0, f"{finding}.{advice}")
        warn_caller(notes[0], UserWarning)
    if math.isinf(high):
        notes.append("The dates are too far apart to put an upper bound on kappa.")
    has_level = low > 0 or y.min() <= theta <= y.max()
    return OUFit(
        kappa=speed / span,
        kappa_corrected=median,
        sigma_i=math.sqrt(path.squares(speed) / span / steps),
        theta=theta,
        y0=float(y[-1] - theta) if has_level else math.nan,
        kappa_interval=(low, high),
        sigma_i_interval=_volatility_interval(scores, squares, steps, level),
        reverts=low > 0,
        observations=y.size,
        years=span,
        level=level,
        notes=(*notes, *spikes, *_error_notes(errors)),
        _curve=np.array([kappas, scores, squares]),
    )


def _volatility_interval(scores: Array, squares: Array, steps: int, level: float) -> Interval:
    """Quantiles of the chi-square law of sigma_i given kappa, mixed over the values of kappa."""
    equally_likely = ndtri((np.arange(200) + 0.5) / 200)
    squares = np.interp(equally_likely, scores, squares)
    centre = math.log(squares.mean() / steps) / 2

    def quantile(p: float) -> float:
        def gap(log_sigma: float) -> float:
            return chdtrc(steps, squares * math.exp(-2 * log_sigma)).mean() - p

        return math.exp(brentq(gap, centre - 20, centre + 20))

    return quantile((1 - level) / 2), quantile((1 + level) / 2)


def _spike_notes(path: Transitions, speed: float, span: float, dates: pd.Index) -> Iterator[str]:
    """Levels far from their neighbours, if they move kappa by half a standard error or more."""
    away = np.abs(path.y - median_filter(path.y, 5, mode="mirror"))
    deviation = np.quantile(np.abs(np.diff(path.y)), 0.68)  # that of a normal step
    # At most three levels, each four deviations out, and of the same order as the worst.
    furthest = np.sort(np.argsort(away)[-3:])
    spikes = furthest[away[furthest] > max(4 * deviation, away.max() / 3)]
    if not spikes.size:
        return
    without = Transitions(np.delete(path.times, spikes), np.delete(path.y, spikes)).most_likely()
    standard_error = math.sqrt(2 * max(without, 2))
    if math.isfinite(without) and abs(speed - without) >= standard_error / 2:
        yield (
            f"The index is out of line at {', '.join(dates[spikes].astype(str))}. Without that, "
            f"kappa is {without / span:.2g} instead of {speed / span:.3g}: "
            "check it for a typing error."
        )


def _error_notes(errors: Array) -> Iterator[str]:
    """Where the steps contradict the process, so that the intervals are too narrow."""
    shocks = errors / (errors.std() or 1.0)
    memory = (shocks[1:] * shocks[:-1]).mean()
    kurtosis = (shocks**4).mean()
    findings = ""
    # Three standard errors, and five for the kurtosis, whose law has a long right tail.
    if abs(memory) > 3 / math.sqrt(shocks.size):
        findings += f"Successive shocks have correlation {memory:.2f}, where the process has 0. "
    if kurtosis > 3 + 5 * math.sqrt(24 / shocks.size):
        findings += f"The shocks have kurtosis {kurtosis:.1f}, where the process has 3. "
    if findings:
        yield findings + "The intervals do not allow for this."


def _log_levels(index: Any, deflator: Any) -> tuple[pd.Index, Array, Array, list[str]]:
    """Dates, times in years, deflated log levels, and notes on what was left out."""
    y = np.log(_checked("index", index))
    monthly = _is_monthly(y.index)
    notes = []
    if missing := len(index) - y.size:
        notes.append(f"{missing} missing levels are treated as gaps.")
    if deflator is not None:
        prices = np.log(_checked("deflator", deflator))
        if isinstance(y.index, pd.DatetimeIndex) != isinstance(prices.index, pd.DatetimeIndex):
            raise ValueError("index and deflator must both be indexed by date, or both by years")
        both_monthly = monthly and _is_monthly(prices.index)
        wanted = _years(y.index, both_monthly)
        known = _years(prices.index, both_monthly)
        y -= np.interp(wanted, known, prices, left=np.nan, right=np.nan)
        if y.hasnans:
            notes.append(f"{y.isna().sum()} levels outside the dates of the deflator are left out.")
        y = y.dropna()
    return y.index, _years(y.index, monthly), y.to_numpy(), notes


def _checked(name: str, series: Any) -> pd.Series:
    """The levels that are not missing, by rising date or time."""
    when = series.index if isinstance(series, pd.Series) else pd.Index([])
    if isinstance(when, pd.PeriodIndex):
        when = when.to_timestamp()
    if when.inferred_type == "date":
        when = pd.DatetimeIndex(when)
    calendar_years = when.dtype.kind == "i" and when.min() >= 1000 and when.max() <= 3000
    if not (when.dtype.kind in "Mf" or calendar_years) or when.hasnans:
        raise ValueError(
            f"{name} must be a pandas Series with a date, or a time in years as a float, for "
            f"every level, which this {type(series).__name__} is not; use read_index, or "
            "pd.Series(levels, index=dates)"
        )
    levels = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    given = series.notna().to_numpy()
    wrong = given & ~(np.isfinite(levels) & (levels > 0))
    if wrong.any():
        raise ValueError(
            f"{name} must hold positive levels, not logarithms or changes, but it is "
            f"{series[wrong].iloc[0]} at {when[wrong][0]}"
        )
    if when.has_duplicates:
        raise ValueError(f"{name} has {when[when.duplicated()][0]} twice; keep one level a date")
    if when.dtype.kind == "M":
        when = when.tz_localize(None)
    if not given.any():
        raise ValueError(f"{name} has no levels; check the dates that it was cut to")
    return pd.Series(levels[given], when[given]).sort_index()


def _is_monthly(when: pd.Index) -> bool:
    """Whether each date stands for a month: one to a month, at about the same point of it."""
    if not isinstance(when, pd.DatetimeIndex) or (12 * when.year + when.month).has_duplicates:
        return False
    # A month's first or last working day moves by up to four days.
    return bool(min(np.ptp(when.day), np.ptp(when.days_in_month - when.day)) <= 4)


def _years(when: pd.Index, monthly: bool) -> Array:
    """Times in years, where a month is 1/12 year if the dates are ``monthly``."""
    if not isinstance(when, pd.DatetimeIndex):
        return when.to_numpy(dtype=float)
    if monthly:
        return np.asarray(when.year + (when.month - 1) / 12, dtype=float)
    return (when.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D") / 365.25
