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

#: A value of alpha and one of s.
Point = tuple[float, float]


@cache
def _rule(panels: int) -> tuple[Array, Array]:
    """Gauss nodes and weights on equal panels of the unit interval."""
    nodes, weights = leggauss(12)
    points = np.arange(panels)[:, None] + (nodes + 1) / 2
    return points.ravel() / panels, np.tile(weights, panels) / (2 * panels)


def moments(alpha: float, s: float, low: Array, high: Array | float) -> Array:
    """For each range of w: the log of C times its mass, and its means of w and e^w - 1."""
    s = max(s, _FAINT)
    # The integral stops where the tempering or the power law has taken the density that far down.
    width = np.minimum(high - low, np.log1p(_DEPTH / s / np.exp(low)))
    if alpha > 1:
        width = np.minimum(width, _DEPTH / (alpha - 1))
    # Twelve nodes on panels no wider than 1 resolve the density's fall; eight panels at least.
    nodes, weights = _rule(max(8, math.ceil(width.max())))
    w = low[:, None] + width[:, None] * nodes
    excess = np.expm1(w)
    depth = alpha * w + s * excess
    density = np.exp(depth[:, :1] - depth)  # relative to its value at the first node
    mass = density @ weights
    log_mass = np.log(mass * width) - depth[:, 0]
    return np.array([log_mass, (density * w) @ weights / mass, (density * excess) @ weights / mass])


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
        self.exact = low[low == high]
        ranges, counts = np.unique(np.array([low, high])[:, low < high], axis=1, return_counts=True)
        # Dividing by C counts as seeing the whole range of w, minus once for each loss.
        self.low, self.high = np.column_stack([ranges, (0.0, math.inf)])
        self.counts = np.append(counts, -low.size)
        # Open ranges need more nodes than closed ones, so the two are integrated apart.
        table = np.array([self.low, self.high, self.counts])
        is_open = np.isinf(self.high)
        self.groups = [table[:, which] for which in (is_open, ~is_open) if which.any()]
        self.sums = np.array([0.0, self.exact.sum(), np.expm1(self.exact).sum()])
        #: The order of magnitude of s, at which tempering begins to show in these losses.
        self.s_guess = 0.1 / float(np.expm1(low).mean())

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
        return _crossing(lambda s: self._totals(alpha, s)[2], self.s_guess)

    @cached_property
    def peak(self) -> Point:
        """The maximum likelihood estimate."""
        s = _crossing(lambda s: self._totals(self.best_alpha(s), s)[2], self.s_guess)
        return self.best_alpha(s), s

    def _signed_root(self, alpha: float, s: float, top: Point, side: float) -> float:
        """The root of the deviance from the point ``top``, with the sign of ``side``."""
        deviance = max(2 * (self(*top) - self(alpha, s)), 0.0)
        return math.copysign(math.sqrt(deviance), side)

    def alpha_score(self, alpha: float, s: float | None = None) -> float:
        """The signed root of the deviance, near standard normal: profiled, or for a given s."""
        if s is None:
            s = self.best_s(alpha)
            top = self.peak
        else:
            top = self.best_alpha(s), s
        return self._signed_root(alpha, s, top, side=alpha - top[0])

    def s_score(self, s: float) -> float:
        """The signed root of the profile deviance of s."""
        return self._signed_root(self.best_alpha(s), s, self.peak, side=s - self.peak[1])

    def alpha_at(self, score: float, s: float | None = None) -> float:
        """The inverse of :meth:`alpha_score`."""
        return _crossing(lambda alpha: self.alpha_score(alpha, s) - score, 1.0)

    def s_at(self, score: float) -> float:
        """The inverse of :meth:`s_score`."""
        return _crossing(lambda s: self.s_score(s) - score, self.peak[1] or self.s_guess)

    def rival_peak(self, law: Callable[..., tuple[Array, Array]]) -> float:
        """The largest log likelihood under ``lognormal`` or ``weibull``."""

        def loss(parameters: Array) -> float:
            log_density, _ = law(self.exact, *parameters)
            _, above_low = law(self.low, *parameters)
            _, above_high = law(np.minimum(self.high, _DEPTH), *parameters)
            log_masses = above_low + np.log(-np.expm1(above_high - above_low))
            return -log_density.sum() - self.counts @ log_masses

        # The plain Pareto law lies at infinity for both rivals; the bounds stop before overflow.
        best = minimize(
            loss,
            [0.5, -1],
            method="Nelder-Mead",
            bounds=[(-30, 8), (-16, 16)],
            options={"xatol": 1e-6, "fatol": 1e-8},
        )
        return -best.fun


def lognormal(w: Array, a: float, b: float) -> tuple[Array, Array]:
    """The log density and log survival of w, if it is normal with the variance e^-b."""
    x = math.sinh(a) * math.exp(-b / 2) + math.exp(b / 2) * w
    return b / 2 - (x**2 + math.log(2 * math.pi)) / 2, log_ndtr(-x)


def weibull(w: Array, a: float, b: float) -> tuple[Array, Array]:
    """The same if z is Weibull with the shape e^b, and w has the hazard e^a at 0."""
    growth = np.minimum(math.exp(b) * w, 500)  # short of overflow
    depth = math.exp(a) * w * exprel(growth)
    return a + growth - depth, -depth
