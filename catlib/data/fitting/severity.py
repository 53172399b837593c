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
from scipy.special import betaincinv, gammaincinv, ndtr, ndtri

from ..._support.arrays import Array, Interval
from ..._support.errors import real
from .recording import Recording, observation_period
from .summary import Seed, check_level, estimate, generator, normal_above, summary
from .tails import Likelihood, lognormal, moments, weibull

#: With fewer, the chi-square law behind the intervals is too rough.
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
    #: Whether the data rule out an untempered tail, so that ``tau_j_interval`` lies above 0.
    tempered: bool
    #: The tail index without tempering.
    hill: float
    #: Only losses strictly above this amount were fitted. Rounding moves it to a range's edge.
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
    _recording: Recording
    _options: dict[str, Any]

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
        law = Likelihood(self._recording.low, self._recording.high)
        peaks = np.array([law(*law.peak), law.rival_peak(lognormal), law.rival_peak(weibull)])
        peaks -= (law.exact + math.log(self.threshold)).sum()
        aic = 4 - 2 * peaks
        return pd.DataFrame(
            {"log_likelihood": peaks, "aic": aic, "delta_aic": aic - aic.min()},
            index=pd.Index(["tempered Pareto", "lognormal", "Weibull"], name="family"),
        )

    def qq(self) -> pd.DataFrame:
        """The numbers of a QQ plot, one row an exceedance in rising order.

        ``observed`` faces the ``fitted`` quantile at ``probability`` (i - 1/2) / n. Under the
        fitted law each observation lies between ``low`` and ``high`` with chance ``level``. The
        quantiles are capped and rounded as the losses are.
        """
        n, s = self.exceedances, self.tau_j * self.threshold
        # Tabulate the mass above each w, out to where it is exp(-35), and interpolate its inverse.
        end = min(math.log1p(35 / s) if s else math.inf, 35 / max(self.alpha, 1e-9))
        w = np.linspace(0.0, end, 2000)
        masses = moments(self.alpha, s, w, np.full_like(w, math.inf))[0]

        def quantile(p: Array) -> Array:
            ratio = np.exp(np.interp(-np.log1p(-p), masses[0] - masses, w))
            return self._recording.record(self.threshold * ratio)

        rank, tail = np.arange(1.0, n + 1), (1 - self.level) / 2
        return pd.DataFrame(
            {
                "probability": (rank - 0.5) / n,
                "observed": self._recording.recorded,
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
            thresholds = [u for u in marks if _enough(self._recording.record(z[z > u]))]
        rows = []
        for threshold in np.ravel(thresholds).tolist():
            fit = fit_severity(self._losses, threshold, level=self.level, **self._options)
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
        rng = generator(seed, stream=1)
        likelihood = Likelihood(self._recording.low, self._recording.high)
        floor = likelihood.s_score(0.0)
        s = likelihood.s_at(normal_above(floor, rng))
        alpha = likelihood.alpha_at(normal_above(likelihood.alpha_score(0.0, s), rng), s)
        note = f"One random draw. Draws leave out the {ndtr(floor):.0%} confidence in tau_j = 0."
        return dataclasses.replace(
            self,
            alpha=alpha,
            tau_j=s / self.threshold,
            tempered=True,
            notes=(note,),
            _expected_count=float(rng.gamma(self.exceedances + 0.5)),
        )


def fit_severity(
    losses: Any,
    threshold: float,
    *,
    years: float | None = None,
    level: float = 0.95,
    limit: ArrayLike | None = None,
    rounding: float | None = None,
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
    limit
        A policy limit, or a list of them. A loss equal to one, or above them all, counts as at
        least that large. By default, ties at the largest loss mark one; ``math.inf`` is none.
    rounding
        The step to whose nearest multiple the losses were rounded, so that each counts as a range.
        By default it is found from the ties, if it is coarse enough to matter; 0 is none.
    """
    threshold, level = real("threshold", threshold, above=0.0), check_level(level)
    amounts = _amounts(losses)
    ordered = np.sort(amounts)
    above = ordered[ordered > threshold]
    if _enough(above):
        recording = Recording(ordered, threshold, limit, rounding)
        above = recording.recorded
    if not _enough(above):
        raise ValueError(
            f"threshold = {threshold:g} leaves {above.size} exceedances of {np.unique(above).size} "
            f"different sizes among {amounts.size} losses, and a fit needs at least "
            f"{FEWEST_EXCEEDANCES} of 3 sizes; lower the threshold or supply more losses"
        )
    likelihood, z = Likelihood(recording.low, recording.high), ndtri((1 + level) / 2)
    (alpha, s), threshold = likelihood.peak, recording.threshold
    ends = likelihood.s_at(-z), likelihood.s_at(z)
    years, period_notes = observation_period(losses, amounts > threshold, years)
    return SeverityFit(
        alpha=alpha,
        tau_j=s / threshold,
        alpha_interval=(likelihood.alpha_at(-z), likelihood.alpha_at(z)),
        tau_j_interval=(ends[0] / threshold, ends[1] / threshold),
        tempered=ends[0] > 0,
        hill=likelihood.best_alpha(0.0),
        threshold=threshold,
        exceedances=above.size,
        years=years,
        level=level,
        notes=(*recording.notes, *_tail_notes(likelihood, ends, recording), *period_notes),
        _losses=ordered,
        _expected_count=above.size,
        _recording=recording,
        _options={"limit": limit, "rounding": rounding},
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


def _tail_notes(likelihood: Likelihood, ends: Interval, recording: Recording) -> list[str]:
    notes, (alpha, s), u = [], likelihood.peak, recording.threshold

    def root_mean_square(s: float) -> str:
        alpha, everything = likelihood.best_alpha(s), np.array([[0.0], [math.inf]])
        square, mass = (moments(alpha - k, s, *everything)[0, 0] for k in (2, 0))
        return "infinite" if s == 0 and alpha <= 2 else f"{u * math.exp((square - mass) / 2):.3g}"

    if ends[1] > 10 * ends[0]:
        reach = "reaches 0" if ends[0] == 0 else "spans more than a factor of 10"
        finding = "Tempering is barely identified" if s else "The losses show no tempering"
        notes.append(
            f"{finding}: the interval of tau_j {reach}. Tempering acts beyond 1 / tau_j, at least "
            f"{u / ends[1]:.3g}, and the largest loss is {recording.recorded[-1]:.3g}. Across the "
            "interval the root mean square loss, which drives the hedge, runs from "
            f"{root_mean_square(ends[1])} to {root_mean_square(ends[0])}."
        )
    if ends[0] == 0 and alpha <= 2:
        notes.append("Without tempering this tail has infinite variance, and so infinite cost.")
    if alpha == 0:
        notes.append("alpha is at its bound of 0: above this threshold no power law shows.")
    w = recording.low
    # w is near exponential, so its least value exceeds 10 / n of its mean with chance exp(-10).
    if w.size * w.min() > 10 * (w.mean() - w.min()):
        notes.append(
            f"The smallest exceedance is {math.exp(w.min()):.3g} times the threshold. If smaller "
            "losses went unrecorded, the fit is biased: raise the threshold."
        )
    return notes
