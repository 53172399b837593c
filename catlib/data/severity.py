"""The size and the arrival rate of losses above a threshold u.

Exceedances arrive as a Poisson process, and their sizes have the tempered Pareto density::

    f(z) proportional to z^(-1 - alpha) exp(-tau_j z),    z > u
"""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import bdtr, betaincinv, gammaincinv, ndtr, ndtri

from ..arrays import Array, Interval
from ..errors import real
from .summary import Seed, check_level, estimate, generator, normal_above, summary
from .tails import TemperedLikelihood, lognormal_peak, moments, weibull_peak

FEWEST_EXCEEDANCES = 20


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SeverityFit:
    """What ``fit_severity`` found, in the currency unit of the losses."""

    #: The tail index, at least 0.
    alpha: float
    #: The tempering per unit of currency, at least 0.
    tau_j: float
    #: The profile likelihood interval of ``alpha``.
    alpha_interval: Interval
    #: The profile likelihood interval of ``tau_j``.
    tau_j_interval: Interval
    #: The tail index without tempering.
    hill: float
    #: Only losses strictly above this amount were fitted.
    threshold: float
    #: How many of them there were.
    exceedances: int
    #: The length of the observation period, or None if it is unknown.
    years: float | None
    #: The confidence level of the intervals.
    level: float
    #: What a reader of these numbers should know.
    notes: tuple[str, ...]
    _losses: Array
    _expected_count: float

    @property
    def rate(self) -> float:
        """Exceedances per year."""
        return self._expected_count / self._period()

    @property
    def rate_interval(self) -> Interval:
        """The exact Poisson interval of ``rate``."""
        tail, n = (1 - self.level) / 2, self.exceedances
        low, high = gammaincinv([n, n + 1], [tail, 1 - tail]) / self._period()
        return float(low), float(high)

    def _period(self) -> float:
        if self.years is None:
            raise ValueError(
                "the arrival rate is unknown, because the losses have no dates; pass the length "
                "of the observation period to fit_severity, such as years=10"
            )
        return self.years

    def _log_ratios(self) -> Array:
        return np.log(self._losses[-self.exceedances :] / self.threshold)

    def __repr__(self) -> str:
        lines = [
            f"Tempered Pareto fit to {self.exceedances:,} losses above {self.threshold:,.10g}, "
            f"with {100 * self.level:g}% intervals",
            estimate("alpha", self.alpha, self.alpha_interval, f"Hill {self.hill:.4g}"),
            estimate("tau_j", self.tau_j, self.tau_j_interval, "per unit of currency"),
        ]
        if self.years is not None:
            period = f"a year, over {self.years:.4g} years"
            lines.append(estimate("rate", self.rate, self.rate_interval, period))
        return summary(lines, self.notes)

    def compare(self) -> pd.DataFrame:
        """The tempered Pareto, lognormal and Weibull laws, each truncated at the threshold.

        One row a family, with ``log_likelihood``, ``aic`` and ``delta_aic``, the distance from
        the best. Differences below about 2 mean little. All three have two parameters and the
        plain Pareto law as a limit.
        """
        w = self._log_ratios()
        tempered = TemperedLikelihood(w)
        peaks = np.array([tempered(*tempered.peak), lognormal_peak(w), weibull_peak(w)])
        peaks -= (w + math.log(self.threshold)).sum()
        aic = 4 - 2 * peaks
        return pd.DataFrame(
            {"log_likelihood": peaks, "aic": aic, "delta_aic": aic - aic.min()},
            index=pd.Index(["tempered Pareto", "lognormal", "Weibull"], name="family"),
        )

    def qq(self) -> pd.DataFrame:
        """The numbers of a QQ plot, one row an exceedance in rising order.

        ``observed`` faces the ``fitted`` quantile at ``probability`` (i - 1/2) / n. Under the
        fitted law each observation lies between ``low`` and ``high`` with chance ``level``.
        """
        n, s = self.exceedances, self.tau_j * self.threshold
        end = min(math.log1p(35 / s) if s else math.inf, 35 / max(self.alpha, 1e-9))
        w = np.linspace(0.0, end, 2000)
        masses = np.array([moments(self.alpha, s * math.exp(x))[0] for x in w])
        depth = self.alpha * w + s * np.expm1(w) + masses[0] - masses  # minus the log survival

        def quantile(p: Array) -> Array:
            return self.threshold * np.exp(np.interp(-np.log1p(-p), depth, w))

        rank, tail = np.arange(1.0, n + 1), (1 - self.level) / 2
        return pd.DataFrame(
            {
                "probability": (rank - 0.5) / n,
                "observed": self._losses[-n:],
                "fitted": quantile((rank - 0.5) / n),
                "low": quantile(betaincinv(rank, n + 1 - rank, tail)),
                "high": quantile(betaincinv(rank, n + 1 - rank, 1 - tail)),
            }
        )

    def stability(self, thresholds: ArrayLike | None = None) -> pd.DataFrame:
        """The fit repeated at other thresholds: where the law holds, the estimates stay level.

        The columns are ``threshold``, ``exceedances``, ``alpha``, ``alpha_low``, ``alpha_high``,
        ``tau_j``, ``tau_j_low``, ``tau_j_high`` and ``hill``. By default the thresholds run
        from four times as many exceedances as this fit has down to the fewest allowed.
        """
        if thresholds is None:
            z = self._losses[self._losses > 0]
            most = max(min(4 * self.exceedances, z.size - 1), FEWEST_EXCEEDANCES)
            counts = np.geomspace(FEWEST_EXCEEDANCES, most, 15).round().astype(int)
            marks = np.union1d(z[np.maximum(z.size - 1 - counts, 0)], self.threshold)
            thresholds = [u for u in marks if _enough(z[z > u])]
        rows = []
        for threshold in np.ravel(thresholds).tolist():
            fit = fit_severity(self._losses, threshold, level=self.level)
            estimates = fit.alpha, *fit.alpha_interval, fit.tau_j, *fit.tau_j_interval
            rows.append((fit.threshold, fit.exceedances, *estimates, fit.hill))
        names = [name + end for name in ("alpha", "tau_j") for end in ("", "_low", "_high")]
        return pd.DataFrame(rows, columns=["threshold", "exceedances", *names, "hill"])

    def resample(self, seed: Seed) -> "SeverityFit":
        """A copy with ``alpha``, ``tau_j`` and ``rate`` drawn from their joint uncertainty.

        The draws come from the confidence distribution behind the intervals, given that
        ``alpha`` and ``tau_j`` are positive, so each makes a model of finite cost. Where the
        interval of ``tau_j`` reaches 0 they leave out the worst case, an untempered tail.
        """
        rng, likelihood = generator(seed, stream=1), TemperedLikelihood(self._log_ratios())
        floor = likelihood.s_score(0.0)
        s = likelihood.s_at(normal_above(floor, rng))
        alpha = likelihood.alpha_at(normal_above(likelihood.alpha_score(0.0, s), rng), s)
        note = f"One random draw. Draws leave out the {ndtr(floor):.0%} confidence in tau_j = 0."
        return dataclasses.replace(
            self,
            alpha=alpha,
            tau_j=s / self.threshold,
            notes=(note,),
            _expected_count=float(rng.gamma(self.exceedances + 0.5)),
        )


def fit_severity(
    losses: Any, threshold: float, *, years: float | None = None, level: float = 0.95
) -> SeverityFit:
    """Fit a tempered Pareto law, by maximum likelihood, to the losses above a threshold.

    Parameters
    ----------
    losses
        Amounts in one currency at one price level: a Series, an array or a list.
    threshold
        Losses strictly above it are fitted. There must be at least 20.
    years
        Length of the observation period, for the arrival rate. By default it is the calendar
        years that the dates fill, or else their months, and a note says which.
    level
        Confidence level of the intervals.
    """
    threshold, level = real("threshold", threshold, above=0.0), check_level(level)
    amounts = _amounts(losses)
    above = amounts[amounts > threshold]
    if not _enough(above):
        raise ValueError(
            f"threshold = {threshold:g} leaves {above.size} exceedances of {np.unique(above).size} "
            f"different sizes among {amounts.size} losses, and a fit needs at least "
            f"{FEWEST_EXCEEDANCES} of 3 sizes; lower the threshold or supply more losses"
        )
    likelihood, z = TemperedLikelihood(np.log(above / threshold)), ndtri((1 + level) / 2)
    alpha, s = likelihood.peak
    tau_interval = likelihood.s_at(-z) / threshold, likelihood.s_at(z) / threshold
    years, period_notes = _observation_period(losses, amounts > threshold, years)
    return SeverityFit(
        alpha=alpha,
        tau_j=s / threshold,
        alpha_interval=(likelihood.alpha_at(-z), likelihood.alpha_at(z)),
        tau_j_interval=tau_interval,
        hill=likelihood.hill,
        threshold=threshold,
        exceedances=above.size,
        years=years,
        level=level,
        notes=(*_tail_notes(alpha, s, tau_interval, above / threshold), *period_notes),
        _losses=np.sort(amounts),
        _expected_count=above.size,
    )


def _enough(exceedances: Array) -> bool:
    return exceedances.size >= FEWEST_EXCEEDANCES and np.unique(exceedances).size >= 3


def _amounts(losses: Any) -> Array:
    try:
        amounts = np.asarray(losses, dtype=float)
    except (TypeError, ValueError):
        amounts = np.empty(())
    if amounts.ndim != 1:
        raise ValueError(
            f"losses must be one column of numbers, which this {type(losses).__name__} is not; "
            "select the column of a table, or read a file with read_losses"
        )
    wrong = ~(np.isfinite(amounts) & (amounts >= 0))
    if wrong.any():
        raise ValueError(
            f"losses must be finite and not negative, but the one at position {wrong.argmax()} "
            f"is {amounts[wrong][0]:g}; correct it or leave it out"
        )
    return amounts


def _tail_notes(alpha: float, s: float, tau_interval: Interval, ratios: Array) -> list[str]:
    notes, (low, high) = [], tau_interval
    if s == 0:
        notes.append("The losses show no tempering: the best fit is the plain Pareto law.")
    elif high > 10 * low:
        reach = "reaches 0" if low == 0 else "spans more than a factor of 10"
        notes.append(f"Tempering is barely identified: the interval of tau_j {reach}.")
    if low == 0 and alpha <= 2:
        notes.append("Without tempering this tail has infinite variance, and so infinite cost.")
    if alpha == 0:
        notes.append("alpha is at its bound of 0: above this threshold no power law shows.")
    gap = math.log(ratios.min())
    if ratios.size * gap > 10 * (np.log(ratios).mean() - gap):
        notes.append(
            f"The smallest exceedance is {ratios.min():.3g} times the threshold. If smaller "
            "losses went unrecorded, the fit is biased: raise the threshold."
        )
    return notes


def _observation_period(
    losses: Any, exceeds: Any, years: float | None
) -> tuple[float | None, list[str]]:
    """The length of the period, and notes on where it came from and on a changing rate."""
    years = None if years is None else real("years", years, above=0.0)
    index = getattr(losses, "index", None)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or index.dropna().nunique() < 2:
        return years, [] if years else ["There is no arrival rate without dates or years=."]

    dates = index.dropna()
    first, last = dates.min(), dates.max()
    span, notes = (last - first).days / 365.25, []
    if years is None:
        years, period = float(last.year - first.year + 1), f"{first.year} to {last.year}"
        chance_gaps = max(8 * span / dates.size, 0.02 * span)
        if years - span > chance_gaps and not (dates.day_of_year == 1).all():
            years += (last.month - first.month - 11) / 12
            period = f"{first:%Y-%m} to {last:%Y-%m}"
        notes.append(f"The period is taken to be the whole of {period}; years= overrides it.")
    elif years < 0.99 * span:
        raise ValueError(
            f"years = {years:g} is shorter than the {span:.3g} years from {first:%Y-%m-%d} to "
            f"{last:%Y-%m-%d} that the losses cover; correct it, or pass that period's losses only"
        )
    middle = first + (last - first) / 2
    early, late = int((index[exceeds] < middle).sum()), int((index[exceeds] > middle).sum())
    if early + late and 2 * bdtr(min(early, late), early + late, 0.5) < 0.01:
        notes.append(
            f"The rate is not steady: {early} exceedances fall in the first half of the record "
            f"and {late} in the second. Its interval assumes a constant rate."
        )
    return years, notes
