"""Where the high-order solver puts its nodes, derived from the model's own scales.

A :class:`Window` is the range on which answers are given. A :class:`Layout` is one level of
resolution on a wider domain. From one level to the next everything is refined and the domain
grows, so the difference between two levels sees every source of error.
"""

import dataclasses
import math

import numpy as np

from .. import ou
from ..arrays import Array, Interval
from ..errors import real
from ..model import Model


@dataclasses.dataclass(frozen=True)
class Window:
    """The states at which a solution may be read, and the model's length scale in surplus."""

    x: Interval
    y: Interval
    length: float


@dataclasses.dataclass(frozen=True)
class Layout:
    """One level of resolution. Time steps are listed from the horizon backwards."""

    edges: Array
    degree: int
    y_domain: Interval
    y_nodes: int
    scale_step: float
    control_step: float
    steps: Array

    @property
    def work(self) -> float:
        """Roughly the multiplications that one backward pass takes."""
        scales = 6 + (self.y_domain[1] - self.y_domain[0] + 2) / self.scale_step
        return 4.0 * self.steps.size * self.y_nodes * scales * (self.degree * self.edges.size) ** 2


def window(model: Model, x_range: Interval | None, y_range: Interval | None) -> Window:
    """The range that the state reaches with any noticeable weight, widened to the ones given."""
    reach = max(0.75, 3.5 * max(float(ou.sd(model, model.horizon, model.y0_sd)), model.y0_sd))
    y = min(model.theta, model.y0) - reach, max(model.theta, model.y0) + reach

    price, jumps = math.exp(max(model.theta, model.y0)), model.jumps
    length = max(
        abs(model.x0 - model.x_crit) + model.x0_sd,
        model.sigma_x * math.sqrt(model.horizon),
        abs(model.r * model.x_crit + model.premium) * model.horizon,
        price * jumps.moment(1) * model.horizon,
        price * jumps.quantile(0.99) if jumps.rate else 0.0,
    ) or 1.0  # fmt: skip
    right = 12 * length * _compounding(model)
    left = np.clip(
        price * jumps.cutoff(model.growth, 1e-3) * _compounding(model), right, 50 * right
    )
    x = model.x_crit - float(left), model.x_crit + right
    return Window(_hull("x_range", x, x_range), _hull("y_range", y, y_range), length)


def layout(model: Model, view: Window, level: int, split: int = 1) -> Layout:
    """Level 0, 1, ... of resolution, with each time step divided into ``split``."""
    # From an edge of the window, Y strays this many standard deviations within the domain.
    s = model.horizon * np.linspace(0, 1, 65) ** 2
    stray = (2.5 + 0.4 * level) * ou.sd(model, s)
    low = float((ou.mean(model, view.y[0], s) - stray).min())
    high = float((ou.mean(model, view.y[1], s) + stray).max())
    return Layout(
        edges=_edges(model, view, level),
        degree=round(5.3 * 1.27**level),
        y_domain=(low, high),
        y_nodes=round(max(9, 1 + (high - low) / 0.19) * 1.25**level),
        scale_step=0.35 / 1.3**level,
        control_step=0.08 / 1.4**level,
        steps=np.repeat(_steps(model, level), split) / split,
    )


def _compounding(model: Model) -> float:
    return math.exp(min(max(model.r, 0.0) * model.horizon, 30.0))


def _hull(name: str, own: Interval, asked: Interval | None) -> Interval:
    if asked is None:
        return own
    if np.shape(asked) != (2,) or not real(name, asked[0]) <= real(name, asked[1]):
        raise ValueError(f"{name} must be a pair (low, high), not {asked!r}")
    return min(own[0], float(asked[0])), max(own[1], float(asked[1]))


def _edges(model: Model, view: Window, level: int) -> Array:
    """Elements that are small at x_crit, follow the kink as it drifts, and then grow."""
    drift = model.r * model.x_crit + model.premium
    calm = min(model.horizon, 3 / model.jumps.rate) if model.jumps.rate else 0.0
    income = float(model.loss_income(model.theta, 0.0)) * calm / model.horizon
    spread = model.sigma_x * math.sqrt(model.horizon)
    smallest = max(spread / 4, (abs(drift) + income) * model.horizon / 16, view.length / 200)
    margin = 3 * _compounding(model)

    def side(travel: float, fine_until: float, end: float) -> list[float]:
        travel = max(travel, 0.0)
        distances = [smallest]
        # As far as the kink travels, an element is as wide as diffusion has smoothed it.
        along = max(1.5 * spread, travel / 8, smallest)
        while (d := distances[-1]) < end:
            growth = 0.8 if d < fine_until else 3.0
            distances.append(
                d + min(max(growth, 1.3 * (d < along)) * d, along + growth * max(d - travel, 0.0))
            )
        return distances

    below, above = model.x_crit - view.x[0], view.x[1] - model.x_crit
    travel = (drift + income) * model.horizon
    left = side(travel, travel + 3 * spread, below * margin * 2**level)
    right = side(-drift * model.horizon, above, above * margin * 1.3**level)
    return model.x_crit + np.array([*(-d for d in reversed(left)), 0.0, *right])


def _steps(model: Model, level: int) -> Array:
    """Equal steps that halve towards the horizon, and towards t = 0, where the law is sharp."""
    graded = [1, 1, 2, 4, 8]
    blocks = [*graded, *[16] * 6, *reversed(graded)]
    eighth = model.horizon / 8
    each = max(2.0, model.jumps.rate * eighth)
    count = round(each * 1.45**level)
    return np.repeat(blocks, count) * model.horizon / (128 * count)
