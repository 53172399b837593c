"""Inference on the reversion speed of an Ornstein-Uhlenbeck path, seen at any dates.

For a given kappa, each step of length dt is a regression with independent normal errors::

    y' - a y = kappa theta (1 - a) / kappa + sigma_i sqrt((1 - a^2) / (2 kappa)) Z,
    a = exp(-kappa dt)

If that kappa is right, the errors are unrelated to the level y. The t statistic of that relation
is far from normal when reversion is slow, so its law is simulated for each kappa on a grid, and
an interval holds the kappas that it does not reject (Hansen's grid bootstrap).
"""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import exprel, ndtr

from ..._support.arrays import Array

#: So many paths fix a 2.5% quantile to about 0.03, and finer steps than these hardly change it.
_PATHS, _MOST_STEPS = 8000, 200
#: Where the law of the statistic is tabulated: kappa times the span, and normal scores.
_SPEEDS = np.array([0, 0.5, 1, 2, 3.5, 6, 10, 17, 30, 60, 150, 500, 3000])
_SCORES = np.array([-2.6, -1.96, -1.3, -0.6, 0.0, 0.6, 1.3, 1.96, 2.6])
#: The confidence curve spans these normal scores, beyond the widest level that a user may ask for.
_WIDEST = 4.0


def _step(kappa: float, dt: Array) -> tuple[Array, Array, Array]:
    """Each step's decay, its deviation for sigma_i = 1, and the weight of the drift in it."""
    spread = np.sqrt(dt * exprel(-2 * kappa * dt))
    return np.exp(-kappa * dt), spread, dt * exprel(-kappa * dt) / spread


def _without(drift: Array, x: Array) -> Array:
    """The part of each column of ``x`` that a drift does not explain."""
    return x - np.multiply.outer(drift, drift @ x / (drift @ drift))


def _levels(kappa: float, dt: Array, y: Array) -> Array:
    """The regressor that a wrong kappa would leave in the errors."""
    _, spread, drift = _step(kappa, dt)
    weight = dt * np.exp(-kappa * (dt - dt.min())) / spread
    return _without(drift, ((y[:-1] - y.mean(axis=0)).T * weight).T)


def _t(xe: Array, xx: Array, ee: Array, steps: int) -> Array:
    """The t statistic of errors e on levels x, from their sums of products."""
    return xe * np.sqrt((steps - 2) / np.maximum(xx * ee - xe**2, 1e-300))


@lru_cache(maxsize=4)
def _simulated_sums(steps: tuple[float, ...]) -> Array:
    """For each speed and path, the sums from which t follows for any starting level."""
    dt = np.array(steps)
    noise = np.random.default_rng(0).standard_normal((dt.size, _PATHS))
    squares, y, sums = (noise**2).sum(axis=0), np.zeros((dt.size + 1, _PATHS)), []
    for kappa in _SPEEDS:
        decay, spread, drift = _step(kappa, dt)
        for i in range(dt.size):
            y[i + 1] = decay[i] * y[i] + spread[i] * noise[i]
        x, start = _levels(kappa, dt, y), _levels(kappa, dt, np.cumprod([1.0, *decay]))
        xe, xx = np.einsum("ij,ij->j", x, noise), np.einsum("ij,ij->j", x, x)
        ee = squares - (drift @ noise) ** 2 / (drift @ drift)
        sums.append(np.broadcast_arrays(xe, start @ noise, xx, start @ x, start @ start, ee))
    return np.array(sums)


class Transitions:
    """The steps of the path ``y``, with time scaled so that they span one unit."""

    def __init__(self, times: Array, y: Array) -> None:
        self.times, self.dt, self.y = times, np.diff(times), y
        #: Beyond this speed a step keeps no measurable trace of the level before it.
        self.fastest = 7 / float(np.quantile(self.dt, 0.1))

    def regression(self, kappa: float) -> tuple[float, Array]:
        """The best value of kappa theta for this kappa, and the errors, of deviation sigma_i."""
        decay, spread, drift = _step(kappa, self.dt)
        change = (self.y[1:] - decay * self.y[:-1]) / spread
        return float(drift @ change / (drift @ drift)), _without(drift, change)

    def squares(self, kappa: float) -> float:
        """The sum of squared errors."""
        return max(float((self.regression(kappa)[1] ** 2).sum()), 1e-300)

    def most_likely(self) -> float:
        """The kappa of largest likelihood given the first level; infinite if there is none."""

        def loss(x: float) -> float:
            spread = _step(math.sinh(x), self.dt)[1]
            return math.log(self.squares(math.sinh(x))) + 2 * np.log(spread).mean()

        # A coarse search, since uneven dates can give two peaks. It is even in asinh(kappa), which
        # is linear in slow speeds and logarithmic in fast ones. It starts at explosive speeds.
        grid = np.linspace(-math.asinh(100), math.asinh(self.fastest), 40)
        best = int(np.argmin([loss(x) for x in grid]))
        if best == grid.size - 1:
            return math.inf
        bounds = grid[max(best - 1, 0)], grid[best + 1]
        return math.sinh(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9}).x)

    def _start(self, kappa: float) -> float:
        """The first level less theta, in units of sigma_i, if the speed is kappa."""
        drift = _step(kappa, self.dt)[2]
        pull = kappa * self.y[0] - self.regression(kappa)[0]
        # The first level is itself evidence on theta, which keeps this finite as kappa vanishes.
        offset = pull / (kappa + 2 / (drift @ drift))
        return offset / math.sqrt(self.squares(kappa) / self.dt.size)

    def _null_quantiles(self) -> Array:
        # The law of t depends on kappa times the span, and hardly at all on how fine the steps are.
        kept = np.linspace(0, self.dt.size, min(self.dt.size, _MOST_STEPS) + 1).round().astype(int)
        steps = tuple(np.diff(self.times[kept]))
        xe, se, xx, sx, ss, ee = _simulated_sums(steps).swapaxes(0, 1)
        d = np.array([[self._start(kappa)] for kappa in _SPEEDS])
        t = np.sort(_t(xe + d * se, xx + 2 * d * sx + d**2 * ss, ee, len(steps)))
        return t[:, (ndtr(_SCORES) * _PATHS).astype(int)].T

    def confidence_curve(self) -> tuple[Array, Array]:
        """Rising kappas from 0 up, and the normal score of the confidence in less than each."""
        table = self._null_quantiles()

        def score(x: float) -> float:
            kappa = math.sinh(x)
            levels, errors = _levels(kappa, self.dt, self.y), self.regression(kappa)[1]
            t = _t(levels @ errors, levels @ levels, errors @ errors, self.dt.size)
            null = [np.interp(x, np.arcsinh(_SPEEDS), row) for row in table]
            beyond = t - np.clip(t, null[0], null[-1])
            return float(np.interp(t, null, _SCORES) + beyond)

        def reach(target: float, low: float, high: float) -> float:
            """Where the score first passes the target; it need not rise all the way."""
            if score(low) >= target:
                return low
            for x in np.linspace(low, high, 8)[1:]:
                if score(x) > target:
                    return brentq(lambda x: score(x) - target, low, x, xtol=1e-5)
            return high

        top = math.asinh(self.fastest)
        low = reach(-_WIDEST, 0.0, top)
        grid = np.linspace(low, reach(_WIDEST, low, top), 50)
        return np.sinh(grid), np.maximum.accumulate([score(x) for x in grid])
