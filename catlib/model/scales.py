"""How far the state goes: the scales of surplus, and the ranges that a solution must cover."""

import dataclasses
import math

import numpy as np
from scipy.special import ndtr

from .._support.arrays import Interval, expand, hull
from . import ou
from .equations import Equations

#: The range of surplus is so many lengths to the right, and up to so many times that to the left.
#: A cost that levels off or grows as a power is then close to that form at both ends.
_LENGTHS, _MOST_LEFT = 12.0, 50.0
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
        left = float(np.clip(self.ruinous * self.compounding, right, _MOST_LEFT * right))
        return self.centre - left, self.centre + right


def scales_at(equations: Equations, centre: float) -> Scales:
    """Measure the drift, the volatility and the losses at the surplus ``centre``."""
    model, jumps, horizon = equations.model, equations.jumps, equations.model.horizon
    drift = float(equations.drift(centre, model.theta, 0.0))
    # Where the hedge is what brings the risk, as in a portfolio, there is none without one.
    volatility = equations.volatility(centre, model.theta, 0.0)
    volatility = volatility or equations.volatility(centre, model.theta, equations.middling_hedge)
    spread = abs(float(volatility)) * math.sqrt(horizon)
    compounding, superlinear = _far_drift(equations, centre)

    (z, rates), price = equations.marks, max(model.theta, model.y0)
    counted = z >= jumps.cutoff(0, 1.0)  # under infinite activity, not the marks that never stop
    marks = np.append([jumps.cutoff(0, 0.01), jumps.cutoff(equations.order, 1e-3)], z[counted])
    losses = expand(equations.loss(price, marks, 0.0), marks) * (z.size > 0)
    # The loss that one catastrophe in a hundred exceeds, the ruinous one, and the mean a year.
    (rare, ruinous), compensator = losses[:2], float(rates[counted] @ losses[2:])

    gap = abs(model.x0 - centre) + model.x0_sd
    length = float(max(gap, spread, abs(drift) * horizon, compensator * horizon, rare)) or 1.0
    # Between catastrophes the compensator is a drift; after about three, it has averaged out.
    calm = min(horizon, 3 / rates[counted].sum()) if z.size else 0.0
    travel = drift * horizon, drift * horizon + compensator * calm
    return Scales(centre, length, spread, travel, compounding, float(ruinous), superlinear)


def _far_drift(equations: Equations, centre: float) -> tuple[float, bool]:
    """The ``compounding`` and ``superlinear`` of :class:`Scales`, from the drift far out."""
    model = equations.model
    far = np.maximum(centre + 1e3 * equations.unit * np.array([-1.0, 1.0]), equations.barrier)
    at_far = expand(equations.drift(far, model.theta, 0.0), far)
    at_tenth = expand(equations.drift(centre + (far - centre) * 0.1, model.theta, 0.0), far)
    interest = (at_far[1] - at_far[0]) / np.ptp(far)
    compounding = math.exp(np.clip(interest * model.horizon, 0.0, 30.0))  # more would overflow
    return compounding, bool((np.abs(at_far) > 20 * np.abs(at_tenth)).any())  # linear gives 10


def envelope(equations: Equations, length: float, scores: float) -> Interval:
    """How far drift and diffusion can carry surplus, under any hedge.

    Two paths leave the start, one up and one down. Each takes the hedge and the price that carry it
    furthest, and its Brownian motion stays ``scores`` standard deviations out. So a volatility
    that grows with surplus compounds along the way.
    """
    model, outward = equations.model, np.array([-1.0, 1.0])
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
    model, rates, eta = equations.model, equations.marks[1], equations.price_jumps
    spread = scores * max(float(ou.sd(model, model.horizon, model.y0_sd)), model.y0_sd)
    memory = -math.expm1(-model.kappa * model.horizon) / model.kappa  # in years
    ends = []
    for sign, start in zip((-1, 1), hull((model.theta,) * 2, (model.y0,) * 2), strict=True):
        # The largest jump this way that is as likely as that, and the scatter of the earlier ones.
        size = np.maximum(sign * eta, 0.0)
        falling = np.argsort(-size)
        seen = np.cumsum(rates[falling]) * model.horizon > ndtr(-scores)
        earlier = math.hypot(spread, scores * math.sqrt(rates @ size**2 * memory / 2))
        jumped = size[falling][seen].max(initial=0.0) + rates @ size * memory
        ends.append(float(start + sign * max(least, earlier + jumped)))
    return ends[0], ends[1]
