"""Likelihoods of losses z above a threshold u, in terms of w = log(z / u).

With s = tau_j u, the tempered Pareto law of w is an exponential family::

    p(w) = exp(-alpha w - s (e^w - 1)) / C(alpha, s),    w > 0

A loss that is known exactly contributes its density, and a capped or rounded one the mass of its
range. At the peak, the means of w and e^w - 1 under the law equal their means given the data.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.optimize import brentq, minimize
from scipy.special import exprel, log_ndtr

from ..._support.arrays import Array

_DEPTH = 40.0  # the density is followed down to exp(-_DEPTH)
_FAINT = 1e-30  # the least s, which keeps every mean finite


@cache
def _rule(panels: int) -> tuple[Array, Array]:
    """Gauss nodes and weights on equal panels of the unit interval."""
    nodes, weights = leggauss(12)
    points = np.arange(panels)[:, None] + (nodes + 1) / 2
    return points.ravel() / panels, np.tile(weights, panels) / (2 * panels)


def moments(alpha: float, s: float, low: Array, high: Array) -> Array:
    """For each range of w: the log of C times its mass, and its means of w and e^w - 1."""
    s = max(s, _FAINT)
    reach = _DEPTH / (alpha - 1) if alpha > 1 else math.inf
    width = np.minimum(np.minimum(high - low, reach), np.log1p(_DEPTH / s / np.exp(low)))
    # Twelve nodes on panels no wider than 1 resolve the density's fall; eight panels at least.
    nodes, weights = _rule(max(8, math.ceil(width.max())))
    w = low[:, None] + width[:, None] * nodes
    excess = np.expm1(w)
    depth = alpha * w + s * excess
    p = np.exp(depth[:, :1] - depth)
    mass, first, second = p @ weights, (p * w) @ weights, (p * excess) @ weights
    return np.array([np.log(mass * width) - depth[:, 0], first / mass, second / mass])


def _crossing(rising: Callable[[float], float], guess: float) -> float:
    """Where a rising function of x >= 0 passes zero; 0 if it never lies below."""
    rising = cache(rising)
    if rising(0.0) >= 0:
        return 0.0
    low = high = guess  # widen the bracket by factors of 4, since only the guess's scale is known
    while rising(high) < 0:
        low, high = high, 4 * high
    while low == high or rising(low) > 0:
        low, high = low / 4, low
        if low < 1e-30 * guess:
            return low
    return brentq(rising, low, high, xtol=1e-11 * low)


class Likelihood:
    """The likelihood of (alpha, s), both at least 0, if each w lies from ``low`` to ``high``."""

    def __init__(self, low: Array, high: Array) -> None:
        self.exact = w = low[low == high]
        ranges, counts = np.unique(np.array([low, high])[:, low < high], axis=1, return_counts=True)
        # Dividing by C counts as seeing the whole range of w, minus once for each loss.
        self.low, self.high = np.column_stack([ranges, (0.0, math.inf)])
        self.counts = np.append(counts, -low.size)
        ends, table = np.isinf(self.high), np.array([self.low, self.high, self.counts])
        # Open ranges need more nodes than closed ones, so the two are integrated apart.
        self.groups = [tuple(table[:, k]) for k in (ends, ~ends) if k.any()]
        self.sums = np.array([0.0, w.sum(), np.expm1(w).sum()])
        self.scale = float(np.expm1(low).mean())

    def _totals(self, alpha: float, s: float) -> Array:
        """The log mass of the ranges, and minus the slopes of the log likelihood."""
        return self.sums + sum(moments(alpha, s, low, high) @ n for low, high, n in self.groups)

    def __call__(self, alpha: float, s: float) -> float:
        return float(self._totals(alpha, s)[0] - self.sums[1:] @ (alpha, s))

    def best_alpha(self, s: float) -> float:
        """The most likely alpha for a given s."""
        return _crossing(lambda alpha: self._totals(alpha, s)[1], 1.0)

    def best_s(self, alpha: float) -> float:
        """The most likely s for a given alpha."""
        return _crossing(lambda s: self._totals(alpha, s)[2], 0.1 / self.scale)

    @cached_property
    def peak(self) -> tuple[float, float]:
        """The maximum likelihood estimate."""
        s = _crossing(lambda s: self._totals(self.best_alpha(s), s)[2], 0.1 / self.scale)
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
        return _crossing(lambda alpha: self.alpha_score(alpha, s) - score, 1.0)

    def s_at(self, score: float) -> float:
        """The inverse of :meth:`s_score`."""
        return _crossing(lambda s: self.s_score(s) - score, self.peak[1] or 0.1 / self.scale)

    def rival_peak(self, law: Callable[..., tuple[Array, Array]]) -> float:
        """The largest log likelihood under ``lognormal`` or ``weibull``."""

        def loss(p: Array) -> float:
            low, high = law(self.low, *p)[1], law(np.minimum(self.high, _DEPTH), *p)[1]
            log_masses = low + np.log(-np.expm1(high - low))
            return -law(self.exact, *p)[0].sum() - self.counts @ log_masses

        # The plain Pareto law lies at infinity for both rivals; the bounds stop before overflow.
        bounds, options = [(-30, 8), (-16, 16)], {"xatol": 1e-6, "fatol": 1e-8}
        return -minimize(loss, [0.5, -1], method="Nelder-Mead", bounds=bounds, options=options).fun


def lognormal(w: Array, a: float, b: float) -> tuple[Array, Array]:
    """The log density and log survival of w, if it is normal with the variance e^-b."""
    x = math.sinh(a) * math.exp(-b / 2) + math.exp(b / 2) * w
    return b / 2 - (x**2 + math.log(2 * math.pi)) / 2, log_ndtr(-x)


def weibull(w: Array, a: float, b: float) -> tuple[Array, Array]:
    """The same if z is Weibull with the shape e^b, and w has the hazard e^a at 0."""
    growth = np.minimum(math.exp(b) * w, 500)
    depth = math.exp(a) * w * exprel(growth)
    return a + growth - depth, -depth
