"""The log price, an Ornstein-Uhlenbeck process, as in the chapter "Exact OU sampling".

A time s after it was y, the log price Y is normal with::

    mean      theta + (y - theta) exp(-kappa s)
    variance  sigma_i^2 (1 - exp(-2 kappa s)) / (2 kappa)

:func:`mean` and :func:`sd` are this law, and :func:`sample_paths` steps by it with no error. No
hedge moves Y, so the cost of high prices follows from the law too: it is :func:`surge_value`, an
integral over time of :func:`partial_moment`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .._support.arrays import Array, within
from .._support.errors import whole
from .._support.quadrature import gauss
from .equations import Equations
from .model import Model

_NEGLIGIBLE_SCORE = 9.0  # beyond it a normal density is below 1e-17
_UNDERFLOW_SCORE = 40.0  # and beyond this, below any float
#: A rule for the share of the time that is left. Its panels halve towards the present, where the
#: expected cost behaves like a square root.
_TIME_RULE = gauss(np.append(0.0, 0.5 ** np.arange(20, -1, -1)), 8)


def mean(model: Model, y: ArrayLike, s: ArrayLike) -> Array:
    """The mean of Y a time ``s`` after it was ``y``."""
    decay = np.exp(-model.kappa * np.asarray(s, dtype=float))
    return model.theta + (np.asarray(y, dtype=float) - model.theta) * decay


def sd(model: Model, s: ArrayLike, initial_sd: float = 0.0) -> Array:
    """The standard deviation of Y a time ``s`` after it was ``initial_sd``."""
    exponent = -2 * model.kappa * np.asarray(s, dtype=float)
    # -expm1(a) is 1 - exp(a), without the loss of digits when a is small.
    gained = -(model.sigma_i**2) * np.expm1(exponent) / (2 * model.kappa)
    return np.sqrt(gained + initial_sd**2 * np.exp(exponent))


def exact_step(model: Model, y: Array, dt: float, normal: Array) -> Array:
    """Y a time ``dt`` after it was ``y``, given standard ``normal`` numbers."""
    return mean(model, y, dt) + sd(model, dt) * normal


def sample_paths(model: Model, times: ArrayLike, paths: int, rng: np.random.Generator) -> Array:
    """Exact samples of Y at rising ``times``, from the initial law at time 0: one row a path."""
    if Equations(model).price_jumps.any():
        raise ValueError("price_jump makes Y more than an OU process; use simulate().sample_paths")
    steps = np.diff(np.asarray(times, dtype=float), prepend=0.0)
    if not (np.isfinite(steps) & (steps >= 0)).all():
        raise ValueError(f"times must be finite and rise from 0 or later, not {times!r}")
    paths = whole("paths", paths, at_least=1)
    y = model.y0 + model.y0_sd * rng.standard_normal(paths)
    out = np.empty((paths, steps.size))
    for n, dt in enumerate(steps):
        y = exact_step(model, y, dt, rng.standard_normal(paths))
        out[:, n] = y
    return out


# The cost of high prices


def surge(model: Model, y: ArrayLike) -> Array:
    """(e^y - e^theta)_+, whose moments have a closed form, whatever ``model.surge`` may be."""
    return np.maximum(np.exp(np.asarray(y, dtype=float)) - math.exp(model.theta), 0.0)


def surge_cost(model: Model, y: ArrayLike, crowd: float = 0.0, terminal: bool = False) -> Array:
    """The cost a year, or at the horizon, whose value is :func:`surge_value`. M_D is ``crowd``.

    A solver may subtract it from any model's cost and add that value back. This is exact unless
    prices jump, and it helps if it removes the kink in y.
    """
    psi = surge(model, y)
    if terminal:
        return model.terminal_zeta * psi**2 + model.terminal_gamma_d * crowd * psi
    return model.zeta * psi**model.m + model.gamma_d * crowd * psi


def partial_moment(model: Model, centre: ArrayLike, spread: ArrayLike, power: float) -> Array:
    """E (e^Y - e^theta)_+^power for a normal Y with mean ``centre`` and deviation ``spread``."""
    gap = np.asarray(centre, dtype=float) - model.theta
    s = np.maximum(np.asarray(spread, dtype=float), 1e-12)  # a certain Y is the limit

    def above(k: int) -> Array:
        """The chapter's P_k for theta = 0: the mean of e^(kY), counting Y below 0 as nothing."""
        return np.exp(k * gap + (k * s) ** 2 / 2) * ndtr(gap / s + k * s)

    if power == 1:
        moment = above(1) - above(0)
    elif power == 2:
        moment = above(0) - 2 * above(1) + above(2)
    else:  # at higher powers such a sum would cancel badly
        moment = _moment_by_quadrature(gap[..., None], s[..., None], power)
    return math.exp(power * model.theta) * np.maximum(moment, 0.0)


def _moment_by_quadrature(gap: Array, s: Array, power: float) -> Array:
    """E (e^(gap + s xi) - 1)_+^power, by Gauss in the square root of the distance from the kink."""
    v, w = gauss(np.array([0.0, 1.0]), 64)
    low = np.clip(-gap / s, -_NEGLIGIBLE_SCORE, _UNDERFLOW_SCORE)
    # The integrand peaks near the score power * s, and is soon gone beyond that.
    width = np.maximum(low, 0.0) + power * s + _NEGLIGIBLE_SCORE - low
    xi = low + width * v**2
    payoff = np.maximum(np.expm1(gap + s * xi), 0.0) ** power
    return (payoff * np.exp(-(xi**2) / 2) * 2 * width * v) @ w / math.sqrt(2 * math.pi)


def surge_moment(model: Model, t: ArrayLike) -> Array:
    """M_D(t): the population mean of (e^Y - e^theta)_+."""
    return partial_moment(model, mean(model, model.y0, t), sd(model, t, model.y0_sd), 1)


def surge_value(
    model: Model, y: ArrayLike, t: ArrayLike = 0.0, *, coupled: bool | Callable[..., Any] = False
) -> Array:
    """The expected discounted cost of high prices from (t, y).

    With ``coupled`` it includes their coupling: to the model's own M_D, or to that function of t.
    """
    crowd = partial(surge_moment, model) if coupled is True else coupled
    y, t = np.broadcast_arrays(np.asarray(y, dtype=float), within("t", t, (0.0, model.horizon)))
    # Each distinct pair is integrated once, in blocks that keep the work arrays small.
    pairs, inverse = np.unique(y.ravel() + 1j * t.ravel(), return_inverse=True)
    blocks = np.array_split(pairs, 1 + pairs.size // 512)
    values = [_surge_value(model, block.real, block.imag, crowd) for block in blocks]
    return np.concatenate(values)[inverse].reshape(y.shape)


def _surge_value(model: Model, y: Array, t: Array, crowd: Any) -> Array:
    def discounted_moment(y: Array, wait: Array, power: float) -> Array:
        moment = partial_moment(model, mean(model, y, wait), sd(model, wait), power)
        return np.exp(-model.delta * wait) * moment

    left = model.horizon - t
    shares, weights = _TIME_RULE
    waits = left[:, None] * shares
    running = model.zeta * discounted_moment(y[:, None], waits, model.m)
    final = model.terminal_zeta * discounted_moment(y, left, 2)
    if crowd:
        running += (
            model.gamma_d * crowd(t[:, None] + waits) * discounted_moment(y[:, None], waits, 1)
        )
        final += model.terminal_gamma_d * crowd(model.horizon) * discounted_moment(y, left, 1)
    return left * (running @ weights) + final
