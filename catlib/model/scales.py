"""How far the state goes: the scales of surplus, and the ranges that a solution must cover."""

import dataclasses
import math
from functools import partial

import numpy as np
from scipy.special import ndtr

from .._support.arrays import Array, Interval, expand
from . import ou
from .equations import Equations

#: The range of surplus is so many lengths to the right, and up to so many times that to the left.
#: A cost that levels off or grows as a power is then close to that form at both ends.
_LENGTHS = 12.0
_MOST_LEFT = 50.0
#: No guess at a range goes further than this, in lengths. The audit widens one that is too short.
_FURTHEST = 1e4


@dataclasses.dataclass(frozen=True)
class Scales:
    """What happens to surplus near ``centre`` over the horizon, without a hedge.

    Diffusion smooths a kink over the distance ``spread``. The drift carries it by ``travel`` to the
    left (negative: to the right); that is a pair, with and without the compensator. Interest
    multiplies distances by ``compounding``. ``length`` is the largest of the distances that matter,
    and ``ruinous`` the loss beyond which only a thousandth of the cost lies.
    """

    centre: float
    length: float
    spread: float
    travel: Interval
    compounding: float
    ruinous: float
    #: Whether the drift grows faster than surplus.
    superlinear: bool

    @property
    def range(self) -> Interval:
        """The surpluses that carry any noticeable part of the cost, if these scales hold."""
        right = _LENGTHS * self.length * self.compounding
        left = min(max(self.ruinous * self.compounding, right), _MOST_LEFT * right)
        return self.centre - left, self.centre + right


def scales_at(equations: Equations, centre: float) -> Scales:
    """Measure the drift, the volatility and the losses at the surplus ``centre``."""
    model = equations.model
    horizon = model.horizon
    drift = float(equations.drift(centre, model.theta, 0.0))
    # Where the hedge is what brings the risk, as in a portfolio, there is none without one.
    volatility = partial(equations.volatility, centre, model.theta)
    spread = abs(float(volatility(0.0) or volatility(equations.middling_hedge))) * math.sqrt(
        horizon
    )

    z, rates = equations.marks
    cutoff = equations.jumps.cutoff
    counted = z >= cutoff(0, 1.0)  # under infinite activity, not the marks that never stop
    marks = np.append([cutoff(0, 0.01), cutoff(equations.order, 1e-3)], z[counted])
    losses = expand(equations.loss(max(model.theta, model.y0), marks, 0.0), marks) * (z.size > 0)
    rare, ruinous = losses[:2].tolist()  # one catastrophe in a hundred exceeds the first
    compensator = float(rates[counted] @ losses[2:])

    gap = abs(model.x0 - centre) + model.x0_sd
    length = max(gap, spread, abs(drift) * horizon, compensator * horizon, rare) or 1.0
    # Between catastrophes the compensator is a drift; after about three, it has averaged out.
    calm = min(horizon, 3 / rates[counted].sum()) if z.size else 0.0
    travel = drift * horizon, drift * horizon + compensator * calm

    # The drift far out to both sides shows the rate of interest.
    far = np.maximum(centre + equations.unit * np.array([-1e3, 1e3]), equations.barrier)
    at_far = expand(equations.drift(far, model.theta, 0.0), far)
    at_tenth = equations.drift(centre + (far - centre) * 0.1, model.theta, 0.0)
    interest = (at_far[1] - at_far[0]) / np.ptp(far)
    compounding = math.exp(np.clip(interest * horizon, 0.0, 30.0))  # more would overflow
    superlinear = any(abs(at_far) > 20 * abs(at_tenth))  # a linear drift gives 10
    return Scales(centre, length, spread, travel, compounding, ruinous, superlinear)


def envelope(equations: Equations, length: float, scores: float) -> Interval:
    """How far drift and diffusion can carry surplus, under any hedge.

    Two paths leave the start, one up and one down. Each takes the hedge and the price that carry it
    furthest, and its Brownian motion stays ``scores`` standard deviations out. So a volatility
    that grows with surplus compounds along the way.
    """
    model = equations.model
    outward = np.array([-1.0, 1.0])
    y = np.linspace(*price_range(equations, 2.0), 3)[:, None, None]
    u = np.linspace(0.0, model.u_max, 9)[:, None]
    roots = np.linspace(0.0, math.sqrt(model.horizon), 33)
    x = model.x0 + scores * model.x0_sd * outward
    for step, noise in zip(np.diff(roots**2), scores * np.diff(roots), strict=True):
        gain = outward * equations.drift(x, y, u) * step
        gain = gain + abs(equations.volatility(x, y, u)) * noise
        x = x + outward * expand(gain, x, y, u).max(axis=(0, 1), initial=0.0)
        x = np.clip(x, model.x0 - _FURTHEST * length, model.x0 + _FURTHEST * length)
    return float(x[0]), float(x[1])


def price_range(equations: Equations, scores: float, least: float = 0.0) -> Interval:
    """Where Y stays, but for chances like that of ``scores`` standard deviations of a normal.

    The range extends at least ``least`` beyond ``y0`` and ``theta``. A price jump adds its own
    size on top of the mean and the spread that earlier ones have left behind.
    """
    model = equations.model
    _, rates = equations.marks
    spread = scores * max(float(ou.sd(model, model.horizon, model.y0_sd)), model.y0_sd)
    memory = -math.expm1(-model.kappa * model.horizon) / model.kappa  # in years

    def reach(price_jumps: Array) -> float:
        """How far Y rises: by the largest jump of that chance, and the scatter of earlier ones."""
        size = np.maximum(price_jumps, 0.0)
        falling = np.argsort(-size)
        seen = np.cumsum(rates[falling]) * model.horizon > ndtr(-scores)
        earlier = math.hypot(spread, scores * math.sqrt(rates @ size**2 * memory / 2))
        jumped = size[falling][seen].max(initial=0.0) + rates @ size * memory
        return float(max(least, earlier + jumped))

    low, high = sorted([model.theta, model.y0])
    return low - reach(-equations.price_jumps), high + reach(equations.price_jumps)
