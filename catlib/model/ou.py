"""The log reconstruction cost, an Ornstein-Uhlenbeck process, and what follows from it alone.

Given Y = y now, Y after a time s is normal with::

    mean      theta + (y - theta) exp(-kappa s)
    variance  sigma_i^2 (1 - exp(-2 kappa s)) / (2 kappa)

No hedge moves Y, so every cost that depends on Y only is an integral of lognormal partial moments.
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

#: A normal density is below 1e-17 beyond the first score, and below any float beyond the second.
_SCORES, _UNDERFLOW = 9.0, 40.0


def mean(model: Model, y: ArrayLike, s: ArrayLike) -> Array:
    """The mean of Y a time ``s`` after it was ``y``."""
    decay = np.exp(-model.kappa * np.asarray(s, dtype=float))
    return model.theta + (np.asarray(y, dtype=float) - model.theta) * decay


def sd(model: Model, s: ArrayLike, initial_sd: float = 0.0) -> Array:
    """The standard deviation of Y a time ``s`` after it was ``initial_sd``."""
    rate = 2 * model.kappa * np.asarray(s, dtype=float)
    gained = -(model.sigma_i**2) * np.expm1(-rate) / (2 * model.kappa)
    return np.sqrt(gained + initial_sd**2 * np.exp(-rate))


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
    for n, step in enumerate(steps):
        y = out[:, n] = mean(model, y, step) + sd(model, step) * rng.standard_normal(paths)
    return out


def partial_moment(model: Model, centre: ArrayLike, spread: ArrayLike, power: float) -> Array:
    """E (e^Y - e^theta)_+^power for a normal Y with mean ``centre`` and deviation ``spread``."""
    mu = np.asarray(centre, dtype=float) - model.theta
    s = np.maximum(np.asarray(spread, dtype=float), 1e-12)  # a certain Y is the limit
    if power in (1, 2):  # the binomial sum cancels badly at higher powers
        n = int(power)
        total = sum(
            math.comb(n, k) * (-1) ** (n - k) * np.exp(k * mu + (k * s) ** 2 / 2)
            * ndtr(mu / s + k * s)
            for k in range(n + 1)
        )  # fmt: skip
    else:  # Gauss in the square root of the distance from the kink
        (v, w), mu, s = gauss(np.array([0.0, 1.0]), 64), mu[..., None], s[..., None]
        # The integrand peaks near the score power * s, and is gone _SCORES beyond that.
        low = np.clip(-mu / s, -_SCORES, _UNDERFLOW)
        width = np.maximum(low, 0.0) + power * s + _SCORES - low
        xi = low + width * v**2
        payoff = np.maximum(np.expm1(mu + s * xi), 0.0) ** power
        total = (payoff * np.exp(-(xi**2) / 2) * 2 * width * v) @ w / math.sqrt(2 * math.pi)
    return math.exp(power * model.theta) * np.maximum(total, 0.0)


def surge(model: Model, y: ArrayLike) -> Array:
    """(e^y - e^theta)_+, whose moments have a closed form, whatever ``model.surge`` may be."""
    return np.maximum(np.exp(np.asarray(y, dtype=float)) - math.exp(model.theta), 0.0)


def surge_cost(model: Model, y: ArrayLike, crowd: float = 0.0, terminal: bool = False) -> Array:
    """The cost of which :func:`surge_value` is the value, when M_D is ``crowd``.

    A solver may subtract it from any model's cost and add that value back. This is exact unless
    prices jump, and it helps if it removes the kink in y.
    """
    psi = surge(model, y)
    if terminal:
        return model.terminal_zeta * psi**2 + model.terminal_gamma_d * crowd * psi
    return model.zeta * psi**model.m + model.gamma_d * crowd * psi


def surge_moment(model: Model, t: ArrayLike) -> Array:
    """M_D(t): the population mean of (e^Y - e^theta)_+."""
    return partial_moment(model, mean(model, model.y0, t), sd(model, t, model.y0_sd), 1)


def surge_value(
    model: Model, y: ArrayLike, t: ArrayLike = 0.0, *, coupled: bool | Callable[..., Any] = False
) -> Array:
    """The expected discounted cost of high prices from (t, y).

    With ``coupled`` it includes their coupling: to the model's own M_D, or to that function of t.
    """
    crowd = partial(surge_moment, model) if coupled is True else coupled or None
    y, t = np.broadcast_arrays(np.asarray(y, dtype=float), within("t", t, (0.0, model.horizon)))
    # Each distinct pair is integrated once, in blocks that keep the work arrays small.
    pairs, inverse = np.unique(y.ravel() + 1j * t.ravel(), return_inverse=True)
    blocks = np.array_split(pairs, 1 + pairs.size // 512)
    values = [_surge_value(model, block.real, block.imag, crowd) for block in blocks]
    return np.concatenate(values)[inverse].reshape(y.shape)


# Panels halve towards the present, where the integrand behaves like a square root.
_TIME_RULE = gauss(np.append(0.0, 0.5 ** np.arange(20, -1, -1)), 8)


def _surge_value(model: Model, y: Array, t: Array, crowd: Callable[..., Any] | None) -> Array:
    left = model.horizon - t
    s = left[:, None] * _TIME_RULE[0]

    centre, spread = mean(model, y[:, None], s), sd(model, s)
    running = model.zeta * partial_moment(model, centre, spread, model.m)
    if crowd:
        running += model.gamma_d * crowd(t[:, None] + s) * partial_moment(model, centre, spread, 1)

    centre, spread = mean(model, y, left), sd(model, left)
    final = model.terminal_zeta * partial_moment(model, centre, spread, 2)
    if crowd:
        weight = model.terminal_gamma_d * crowd(model.horizon)
        final += weight * partial_moment(model, centre, spread, 1)

    integral = (np.exp(-model.delta * s) * running) @ _TIME_RULE[1]
    return left * integral + np.exp(-model.delta * left) * final
