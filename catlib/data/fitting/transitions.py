"""Inference on the reversion speed of an Ornstein-Uhlenbeck path, seen at any dates.

For a given kappa, each step of length dt is a regression with independent normal errors::

    y' - a y = kappa theta (1 - a) / kappa + sigma_i sqrt((1 - a^2) / (2 kappa)) Z,
    a = exp(-kappa dt)

If that kappa is right, the errors are unrelated to the level y. The t statistic of that relation
is far from normal when reversion is slow, so its law is simulated for each kappa on a grid, and
an interval holds the kappas that it does not reject (Hansen's grid bootstrap).

Where kappa may be an array, each kappa gets a row of steps.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq, minimize_scalar
from scipy.special import exprel, ndtr

from ..._support.arrays import Array

#: So many paths fix a 2.5% quantile to about 0.03.
_PATHS = 8000
#: More steps than these hardly change it.
_MOST_STEPS = 200
#: Where the law of the statistic is tabulated: kappa times the span, and normal scores.
_SPEEDS = np.array([0, 0.5, 1, 2, 3.5, 6, 10, 17, 30, 60, 150, 500, 3000])
_SCORES = np.array([-2.6, -1.96, -1.3, -0.6, 0.0, 0.6, 1.3, 1.96, 2.6])
#: The confidence curve spans these normal scores, beyond the widest level that a user may ask for.
_WIDEST = 4.0


def _step(kappa: Any, dt: Array) -> tuple[Array, Array, Array]:
    """Each step's decay, its deviation for sigma_i = 1, and the weight of the drift in it."""
    log_decay = -np.multiply.outer(kappa, dt)
    spread = np.sqrt(dt * exprel(2 * log_decay))
    return np.exp(log_decay), spread, dt * exprel(log_decay) / spread


def _regress(x: Array, drift: Array) -> tuple[Array, Array]:
    """The multiple of the drift that is nearest to ``x``, and what it leaves of ``x``."""
    slope = np.vecdot(drift, x) / np.vecdot(drift, drift)
    return slope, x - slope[..., None] * drift


def _weights(kappa: Any, dt: Array) -> Array:
    """How much of the level before each step a wrong kappa would leave in its error."""
    _, spread, _ = _step(kappa, dt)
    return dt * np.exp(-np.multiply.outer(kappa, dt - dt.min())) / spread


def _levels(kappa: Any, dt: Array, y: Array) -> Array:
    """The regressor: the weighted levels, without what the drift explains."""
    _, _, drift = _step(kappa, dt)
    return _regress(_weights(kappa, dt) * (y[:-1] - y.mean()), drift)[1]


def _t(xe: Array, xx: Array, ee: Array, steps: int) -> Array:
    """The t statistic of errors e on levels x, from their sums of products."""
    return xe * np.sqrt((steps - 2) / np.maximum(xx * ee - xe**2, 1e-300))


@lru_cache(maxsize=4)
def _simulated_sums(steps: tuple[float, ...]) -> Array:
    """For each speed and path, the sums of products from which t follows for any first level.

    A path from the level d is a path x from 0, plus d times the decay s of a unit level.
    """
    dt = np.array(steps)
    e = np.random.default_rng(0).standard_normal((dt.size, _PATHS))
    squares = (e**2).sum(axis=0)
    y = np.zeros((dt.size + 1, _PATHS))
    sums = []
    for kappa in _SPEEDS:
        decay, spread, drift = _step(kappa, dt)
        for i in range(dt.size):
            y[i + 1] = decay[i] * y[i] + spread[i] * e[i]
        x = y[:-1] - y.mean(axis=0)
        x *= _weights(kappa, dt)[:, None]
        s = _levels(kappa, dt, np.cumprod([1.0, *decay]))
        # Taking the drift out of the sums is cheaper than taking it out of every path.
        drift /= np.linalg.norm(drift)
        xe = np.einsum("ij,ij->j", x, e) - (drift @ x) * (drift @ e)
        xx = np.einsum("ij,ij->j", x, x) - (drift @ x) ** 2
        ee = squares - (drift @ e) ** 2
        sums.append(np.broadcast_arrays(xe, s @ e, xx, s @ x, s @ s, ee))
    return np.stack(sums, axis=1)


class Transitions:
    """The steps of the path ``y``, with time scaled so that they span one unit."""

    def __init__(self, times: Array, y: Array) -> None:
        self.times = times
        self.dt = np.diff(times)
        self.y = y
        #: Beyond this speed a step keeps no measurable trace of the level before it.
        self.fastest = 7 / float(np.quantile(self.dt, 0.1))

    def regression(self, kappa: Any) -> tuple[Array, Array]:
        """The best value of kappa theta for this kappa, and the errors, of deviation sigma_i."""
        decay, spread, drift = _step(kappa, self.dt)
        return _regress((self.y[1:] - decay * self.y[:-1]) / spread, drift)

    def squares(self, kappa: Any) -> Array:
        """The sum of squared errors."""
        _, errors = self.regression(kappa)
        return np.maximum((errors**2).sum(axis=-1), 1e-300)

    def most_likely(self) -> float:
        """The kappa of largest likelihood given the first level; infinite if there is none."""

        def loss(x: float) -> float:
            kappa = math.sinh(x)
            _, spread, _ = _step(kappa, self.dt)
            return math.log(self.squares(kappa)) + 2 * np.log(spread).mean()

        # A coarse search, since uneven dates can give two peaks. It is even in asinh(kappa), which
        # is linear in slow speeds and logarithmic in fast ones. It starts at explosive speeds.
        grid = np.linspace(-math.asinh(100), math.asinh(self.fastest), 40)
        best = int(np.argmin([loss(x) for x in grid]))
        if best == grid.size - 1:
            return math.inf
        bounds = grid[max(best - 1, 0)], grid[best + 1]
        peak = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9})
        return math.sinh(peak.x)

    def _start(self, kappa: Array) -> Array:
        """The first level less theta, in units of sigma_i, if the speed is kappa."""
        _, _, drift = _step(kappa, self.dt)
        pull = kappa * self.y[0] - self.regression(kappa)[0]
        # The first level is itself evidence on theta, which keeps this finite as kappa vanishes.
        offset = pull / (kappa + 2 / np.vecdot(drift, drift))
        return offset / np.sqrt(self.squares(kappa) / self.dt.size)

    def null_quantiles(self) -> Array:
        """The quantiles of t if a speed is right: a row for each speed, a column for each score."""
        # The law of t depends on kappa times the span, and hardly at all on how fine the steps are.
        count = min(self.dt.size, _MOST_STEPS)
        kept = np.linspace(0, self.dt.size, count + 1).round().astype(int)
        steps = tuple(np.diff(self.times[kept]))
        xe, se, xx, sx, ss, ee = _simulated_sums(steps)
        d = self._start(_SPEEDS)[:, None]
        t = np.sort(_t(xe + d * se, xx + d * (2 * sx + d * ss), ee, count))
        return t[:, (ndtr(_SCORES) * _PATHS).astype(int)]

    def confidence_curve(self) -> tuple[Array, Array]:
        """Rising kappas from 0 up, and the normal score of the confidence in less than each."""
        knots = np.arcsinh(_SPEEDS)
        null_at = make_interp_spline(knots, self.null_quantiles(), k=1)

        def scores(x: Array) -> Array:
            kappa = np.sinh(x)
            levels = _levels(kappa, self.dt, self.y)
            _, errors = self.regression(kappa)
            xe = np.vecdot(levels, errors)
            t = _t(xe, np.vecdot(levels, levels), np.vecdot(errors, errors), self.dt.size)
            nulls = null_at(np.minimum(x, knots[-1]))
            inside = [np.interp(t[k], null, _SCORES) for k, null in enumerate(nulls)]
            beyond = t - np.clip(t, nulls[:, 0], nulls[:, -1])  # past the table, t counts as normal
            return inside + beyond

        def reach(target: float, low: float, high: float) -> float:
            """Where the score first passes the target; it need not rise all the way."""
            trials = np.linspace(low, high, 8)
            passed = trials[scores(trials) >= target]
            if not passed.size:
                return high
            if passed[0] == low:
                return low
            return brentq(lambda x: scores(np.array([x]))[0] - target, low, passed[0], xtol=1e-5)

        top = math.asinh(self.fastest)
        low = reach(-_WIDEST, 0.0, top)
        high = reach(_WIDEST, low, top)
        grid = np.linspace(low, high, 50)
        return np.sinh(grid), np.maximum.accumulate(scores(grid))
