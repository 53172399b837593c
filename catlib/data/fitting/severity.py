"""The size and the arrival rate of losses above a threshold u.

Exceedances arrive as a Poisson process, and their sizes have the tempered Pareto density::

    f(z) proportional to z^(-1 - alpha) exp(-tau_j z),    z > u
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import betaincinv, gammaincinv, ndtri

from ..._support.arrays import Array, Interval
from ..._support.errors import real
from .period import observation_period
from .recording import Recording
from .summary import Seed, check_level, draw_notes, estimate, generator, normal_above, summary
from .tails import Likelihood, lognormal, moments, weibull

#: With fewer, the chi-square law behind the intervals is too rough.
FEWEST_EXCEEDANCES = 20
#: The quantiles are tabulated out to where the mass above them is exp(-_DEPTH).
_DEPTH = 35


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
        n = self.exceedances
        tail = (1 - self.level) / 2
        low, high = gammaincinv([n, n + 1], [tail, 1 - tail]) / self._period()
        return float(low), float(high)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self._recording.low, self._recording.high)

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
        likelihood = self._likelihood
        peaks = np.array(
            [likelihood(*likelihood.peak), *map(likelihood.rival_peak, (lognormal, weibull))]
        )
        peaks -= (likelihood.exact + math.log(self.threshold)).sum()  # from densities of w to z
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
        s = self.tau_j * self.threshold
        # Tabulate the log of the mass above each w, and interpolate its inverse.
        end = _DEPTH / max(self.alpha, 1e-9)
        if s:
            end = min(end, math.log1p(_DEPTH / s))
        w = np.linspace(0.0, end, 2000)
        log_mass = moments(self.alpha, s, w, math.inf)[0]

        def quantile(p: Array) -> Array:
            log_ratio = np.interp(-np.log1p(-p), log_mass[0] - log_mass, w)
            return self._recording.record(self.threshold * np.exp(log_ratio))

        # The probability below the loss of a given rank has a beta law.
        rank = np.arange(self.exceedances) + 1.0
        probability = (rank - 0.5) / self.exceedances
        tail = (1 - self.level) / 2
        return pd.DataFrame(
            {
                "probability": probability,
                "observed": self._recording.recorded,
                "fitted": quantile(probability),
                "low": quantile(betaincinv(rank, rank[::-1], tail)),
                "high": quantile(betaincinv(rank, rank[::-1], 1 - tail)),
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
            alpha = fit.alpha, *fit.alpha_interval
            tau_j = fit.tau_j, *fit.tau_j_interval
            rows.append((fit.threshold, fit.exceedances, *alpha, *tau_j, fit.hill))
        names = "threshold exceedances alpha alpha_low alpha_high tau_j tau_j_low tau_j_high hill"
        return pd.DataFrame(rows, columns=names.split())

    def resample(self, seed: Seed) -> "SeverityFit":
        """A copy with ``alpha``, ``tau_j`` and ``rate`` drawn from their joint uncertainty.

        The draws come from the confidence distribution behind the intervals, given that
        ``alpha`` and ``tau_j`` are positive, so each makes a model of finite cost. Where the
        interval of ``tau_j`` reaches 0 they leave out the worst case, an untempered tail.
        """
        rng = generator(seed, stream=1)
        likelihood = self._likelihood
        # Draw s from its profile, and then alpha given s.
        s_floor = likelihood.s_score(0.0)
        s = likelihood.s_at(normal_above(s_floor, rng))
        alpha_floor = likelihood.alpha_score(0.0, s)
        alpha = likelihood.alpha_at(normal_above(alpha_floor, rng), s)
        return dataclasses.replace(
            self,
            alpha=alpha,
            tau_j=s / self.threshold,
            tempered=True,
            notes=draw_notes("tau_j", s_floor),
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
    threshold = real("threshold", threshold, above=0.0)
    level = check_level(level)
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
    threshold = recording.threshold
    likelihood = Likelihood(recording.low, recording.high)
    alpha, s = likelihood.peak
    score = ndtri((1 + level) / 2)
    s_low, s_high = likelihood.s_at(-score), likelihood.s_at(score)
    years, period_notes = observation_period(losses, amounts > threshold, years)
    return SeverityFit(
        alpha=alpha,
        tau_j=s / threshold,
        alpha_interval=(likelihood.alpha_at(-score), likelihood.alpha_at(score)),
        tau_j_interval=(s_low / threshold, s_high / threshold),
        tempered=s_low > 0,
        hill=likelihood.best_alpha(0.0),
        threshold=threshold,
        exceedances=above.size,
        years=years,
        level=level,
        notes=(
            *recording.notes(limit_given=limit is not None),
            *_tail_notes(likelihood, s_low, s_high, recording),
            *period_notes,
        ),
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


def _tail_notes(
    likelihood: Likelihood, s_low: float, s_high: float, recording: Recording
) -> Iterator[str]:
    """Where the losses say little about the tail, or contradict the law."""
    alpha, s = likelihood.peak
    u = recording.threshold

    def root_mean_square(s: float) -> str:
        alpha = likelihood.best_alpha(s)
        if s == 0 and alpha <= 2:
            return "infinite"
        # The square of z / u is exp(2 w), which lowers alpha by 2.
        log_square = moments(alpha - 2, s, np.zeros(1), math.inf)[0, 0]
        log_mass = moments(alpha, s, np.zeros(1), math.inf)[0, 0]
        return f"{u * math.exp((log_square - log_mass) / 2):.3g}"

    if s_high > 10 * s_low:
        reach = "spans more than a factor of 10" if s_low else "reaches 0"
        finding = "Tempering is barely identified" if s else "The losses show no tempering"
        yield (
            f"{finding}: the interval of tau_j {reach}. Tempering acts beyond 1 / tau_j, at least "
            f"{u / s_high:.3g}, and the largest loss is {recording.recorded[-1]:.3g}. Across the "
            "interval the root mean square loss, which drives the hedge, runs from "
            f"{root_mean_square(s_high)} to {root_mean_square(s_low)}."
        )
    if s_low == 0 and alpha <= 2:
        yield "Without tempering this tail has infinite variance, and so infinite cost."
    if alpha == 0:
        yield "alpha is at its bound of 0: above this threshold no power law shows."
    w = recording.low
    # w is near exponential, so its least value exceeds 10 / n of its mean with chance exp(-10).
    if w.size * w.min() > 10 * (w.mean() - w.min()):
        yield (
            f"The smallest exceedance is {math.exp(w.min()):.3g} times the threshold. If smaller "
            "losses went unrecorded, the fit is biased: raise the threshold."
        )
