"""Likelihoods of losses z above a threshold u, in terms of w = log(z / u).

With s = tau_j u, the tempered Pareto law of w is an exponential family::

    p(w) = exp(-alpha w - s (e^w - 1)) / C(alpha, s),    w > 0

Its log likelihood is concave, and the data enter through the means of w and e^w - 1 alone.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.optimize import brentq, minimize_scalar
from scipy.special import erfcx

from ..arrays import Array

_NODES, _WEIGHTS = leggauss(12)
_DEPTH = 40.0  # the density is followed down to exp(-_DEPTH)


def moments(alpha: float, s: float) -> tuple[float, float, float]:
    """log C, the mean of w and the mean of e^w - 1."""
    if s == 0:
        if alpha == 0:
            return math.inf, math.inf, math.inf
        return -math.log(alpha), 1 / alpha, 1 / (alpha - 1) if alpha > 1 else math.inf
    end = min(math.log1p(_DEPTH / s), _DEPTH / (alpha - 1) if alpha > 1 else math.inf)
    panels = max(8, math.ceil(end))
    w = (np.arange(panels)[:, None] + (_NODES + 1) / 2) * (end / panels)
    excess = np.expm1(w)
    p = _WEIGHTS * np.exp(-alpha * w - s * excess)
    mass = p.sum()
    return math.log(mass * end / panels / 2), np.vdot(p, w) / mass, np.vdot(p, excess) / mass


def _crossing(rising: Callable[[float], float], guess: float) -> float:
    """Where a rising function of x >= 0 passes zero; 0 if it never lies below."""
    if rising(0.0) >= 0:
        return 0.0
    low = high = guess
    while rising(high) < 0:
        low, high = high, 4 * high
    while low == high or rising(low) > 0:
        low, high = low / 4, low
        if low < 1e-30 * guess:
            return low
    return brentq(rising, low, high, xtol=1e-11 * low)


class TemperedLikelihood:
    """The likelihood of (alpha, s), both at least 0, given the log ratios ``w``."""

    def __init__(self, w: Array) -> None:
        self.size, self.mean_log, self.mean_excess = w.size, w.mean(), np.expm1(w).mean()
        self.hill = float(1 / self.mean_log)

    def __call__(self, alpha: float, s: float) -> float:
        return -self.size * (alpha * self.mean_log + s * self.mean_excess + moments(alpha, s)[0])

    def best_alpha(self, s: float) -> float:
        """The most likely alpha for a given s."""
        return _crossing(lambda a: self.mean_log - moments(a, s)[1], self.hill) if s else self.hill

    def best_s(self, alpha: float) -> float:
        """The most likely s for a given alpha."""
        return _crossing(lambda s: self.mean_excess - moments(alpha, s)[2], 0.1 / self.mean_excess)

    @cached_property
    def peak(self) -> tuple[float, float]:
        """The maximum likelihood estimate."""
        s = _crossing(
            lambda s: self.mean_excess - moments(self.best_alpha(s), s)[2], 0.1 / self.mean_excess
        )
        return self.best_alpha(s), s

    def _signed_root(self, point: tuple[float, float], top: tuple[float, float], k: int) -> float:
        deviance = max(2 * (self(*top) - self(*point)), 0.0)
        return math.copysign(math.sqrt(deviance), point[k] - top[k])

    def alpha_score(self, alpha: float, s: float | None = None) -> float:
        """The signed root of the deviance, near standard normal: profiled, or for a given s."""
        if s is None:
            return self._signed_root((alpha, self.best_s(alpha)), self.peak, 0)
        return self._signed_root((alpha, s), (self.best_alpha(s), s), 0)

    def s_score(self, s: float) -> float:
        """The signed root of the profile deviance of s."""
        return self._signed_root((self.best_alpha(s), s), self.peak, 1)

    def alpha_at(self, score: float, s: float | None = None) -> float:
        """The inverse of :meth:`alpha_score`."""
        return _crossing(lambda alpha: self.alpha_score(alpha, s) - score, self.hill)

    def s_at(self, score: float) -> float:
        """The inverse of :meth:`s_score`."""
        return _crossing(lambda s: self.s_score(s) - score, self.peak[1] or 0.1 / self.mean_excess)


def lognormal_peak(w: Array) -> float:
    """The largest log likelihood of a normal law of w, truncated at 0."""
    first, second = w.mean(), (w**2).mean()

    def loss(x: float) -> float:
        cut = math.sinh(x)  # where the law is truncated, in standard deviations from its centre
        precision = 2 / (cut * first + math.sqrt((cut * first) ** 2 + 4 * second))
        log_mass = math.log(erfcx(cut / math.sqrt(2)) * math.sqrt(math.pi / 2) / precision)
        return log_mass + cut * precision * first + precision**2 * second / 2

    return -w.size * minimize_scalar(loss, bounds=(-4.0, 12.0), method="bounded").fun


def weibull_peak(w: Array) -> float:
    """The largest log likelihood of w for a Weibull law of z, truncated at the threshold."""

    def loss(x: float) -> float:
        shape = math.exp(x) / w.max()
        return 1 + math.log(np.expm1(shape * w).mean() / shape) - shape * w.mean()

    return -w.size * minimize_scalar(loss, bounds=(-18.0, 6.0), method="bounded").fun
