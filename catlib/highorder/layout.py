"""Where the high-order solver puts its nodes, at a given level of resolution.

Each of five directions has its own level, and the levels are tuned so that at equal ones the
benchmark's errors are about equal. One level up divides a smooth problem's error by about five. The
domain grows with the level too, so the difference between two layouts sees every source of error.

The constants come from refining one direction at a time on the benchmark: each base is the coarsest
that leaves an error below 5e-5 over the whole window, and each ratio the one that gains a factor of
five. They set the speed only. The error that a solution reports is measured, whatever they are.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from ..model import Model, ou
from ..model.equations import Equations
from .elements import Elements, Spline
from .window import Window

#: The factor by which one level divides the error of a smooth problem.
GAIN = 5.0


class Levels(NamedTuple):
    """The level of resolution in each direction. Level 0 has a relative error near 1e-4."""

    surplus: int
    price: int
    time: int
    hedge: int
    losses: int

    def raised(self, *names: str) -> "Levels":
        """One level higher in these directions; by default, in all."""
        return self._replace(**{name: getattr(self, name) + 1 for name in names or self._fields})


@dataclasses.dataclass(frozen=True)
class Layout:
    """The nodes in surplus and price, the time steps from t = 0 on, and the other spacings."""

    x: Elements
    y: Elements | Spline
    #: Whether reversion carries errors out of the domain in y, so that its ends need no condition.
    open_ends: bool
    steps: Array
    control_step: float
    #: The spacing of loss sizes, in their logarithm, and the error allowed in compressing jumps.
    loss_step: float
    loss_tolerance: float


def layout(model: Model, view: Window, levels: Levels) -> Layout:
    """The layout at these ``levels``."""
    y, open_ends = _price_axis(model, view, levels.price)
    return Layout(
        x=_surplus_axis(view, levels.surplus),
        y=y,
        open_ends=open_ends,
        steps=_steps(model, view, levels.time),
        control_step=0.12 / 1.45**levels.hedge,
        loss_step=0.08 / 1.6**levels.losses,
        loss_tolerance=max(1e-4 / 5.0**levels.losses, 1e-11),
    )


def effort(equations: Equations, view: Window, levels: Levels) -> float:
    """Roughly the seconds that one backward pass takes, from sizes alone, so that it is repeatable.

    The constants were fitted to passes timed on one core of the machine of the benchmarks page.
    """
    plan = layout(equations.model, view, levels)
    nx, ny, hedges = plan.x.nodes.size, plan.y.nodes.size, 5 + 1.5 / plan.control_step
    plain = equations.jumps.smooth and "loss" not in equations.overrides
    shifts = 5 if equations.price_jumps.any() else 1
    # Scaled copies of a smooth measure need few matrices; bends and atoms need many.
    matrices = 9 + 1.5 * levels.losses if plain and shifts == 1 else 12 * 1.35**levels.losses
    matrices *= 1 if equations.jumps.atoms is None else 1.7
    products = ny * nx * matrices * (0.6 * nx + shifts * hedges + (shifts - 1) * ny) / 1.2e10
    products += max(matrices * nx**2 - 2e5, 0) / 2e9  # matrices that do not fit the cache
    stage = 6e-5 + products + ny * nx * (2e-8 + (6e-9 if equations.timed else 1e-9) * hedges)
    setup = nx**3 / 4e8 + shifts * ny * hedges / plan.loss_step / 2e5
    return 3 * plan.steps.size * stage + setup


def probes(model: Model, view: Window) -> tuple[Array, Array, Array]:
    """States that cover the window, several to each element, and times up to nine tenths.

    The initial state comes last in x and y.
    """
    edges = _surplus_axis(view, 0).edges
    x = (edges[:-1, None] + np.diff(edges)[:, None] * [0.0, 0.17, 0.43, 0.78]).ravel()
    x = np.unique(np.clip(np.append(x, model.x_crit - view.length / 10.001), *view.x))
    x = np.append(x, model.x0)
    y = np.concatenate([np.linspace(*view.y, 8), np.clip(view.bends_y, *view.y), [model.y0]])
    return x[:, None, None], y[:, None], model.horizon * np.array([0.0, 0.03, 0.31, 0.62, 0.9])


def _surplus_axis(view: Window, level: int) -> Elements:
    """Elements that are small at each bend, follow it as it drifts, and then grow."""

    def distances(travel: float, gentle_until: float, end: float) -> list[float]:
        """The distances of edges from a bend, on a side to which it travels this far."""
        travel, found = max(travel, 0.0), [view.finest]
        # As far as the kink travels, an element is as wide as diffusion has smoothed it.
        along = max(1.5 * view.spread, travel / 8, view.finest)
        while (d := found[-1]) < end:
            # W is close to a power of the distance far to the left, and so allows longer strides.
            growth = 0.8 if d < gentle_until else 3.0
            stride = max(growth, 1.3 * (d < along)) * d
            found.append(d + min(stride, along + growth * max(d - travel, 0.0)))
        return found

    first, last, leftward = view.bends_x[0], view.bends_x[-1], max(view.travel)
    below, above = first - view.x[0], view.x[1] - last
    left = distances(
        leftward, leftward + 3 * view.spread, below * view.compounding * (1.1 + 2.0**level / 2)
    )
    right = distances(-min(view.travel), above, above * view.compounding * (1.1 + 1.3**level / 2))
    edges = [first - np.array(left), view.bends_x, last + np.array(right)]
    for low, high in zip(view.bends_x, view.bends_x[1:], strict=False):
        half = (high - low) / 2
        if half > view.finest:  # grade from both ends to the middle
            inward = np.array(distances(max(map(abs, view.travel)), half, half))
            inward *= half / inward[-1]
            edges += [low + inward, high - inward[:-1]]
    degree = _count(5, level)
    return Elements(np.sort(np.concatenate(edges)), degree, view.bends_x)


def _price_axis(model: Model, view: Window, level: int) -> tuple[Elements | Spline, bool]:
    """A domain that Y, from an edge of the window, leaves with a chance that falls by level."""
    s = model.horizon * np.linspace(0, 1, 65) ** 2
    stray = (2.5 + 0.4 * level) * ou.sd(model, s)
    low = float((ou.mean(model, view.y[0], s) - stray).min()) + view.price_jumps[0]
    high = float((ou.mean(model, view.y[1], s) + stray).max()) + view.price_jumps[1]
    pull = model.kappa * min(model.theta - low, high - model.theta)
    if not view.bends_y.size:
        base = max(8, round(1 + (high - low) / 0.25))
        # Every level must have more nodes than the one below, or their difference misses this axis.
        count = _count(base, level)
        open_ends = pull * (high - low) / (count - 1) >= model.sigma_i**2 / 2
        count = count if open_ends else _count(max(base, 10), level)
        return Spline(np.linspace(low, high, count), open_ends), open_ends

    # Y smooths a bend over its own standard deviation. Elements start at that width, and double.
    finest = float(np.clip(1.5 * ou.sd(model, model.horizon / 10), 0.04, 0.2))
    ends = np.concatenate(
        [[low], view.bends_y[(view.bends_y > low) & (view.bends_y < high)], [high]]
    )
    edges = [ends]
    for n, (a, b) in enumerate(zip(ends, ends[1:], strict=False)):
        sides = [(a, 1.0)] * (n > 0) + [(b, -1.0)] * (n < ends.size - 2)
        room, found = float(b - a) / len(sides), [finest]
        while found[-1] < 0.85 * room:
            found.append(found[-1] + min(1.5 * found[-1], 0.7))
        edges += [end + sign * room * np.array(found) / found[-1] for end, sign in sides]
    merged = np.unique(np.round(np.concatenate(edges), 12))
    degree = _count(5, level)
    open_ends = pull * (merged[1] - merged[0]) / degree**2 >= model.sigma_i**2 / 2
    return Elements(merged, degree, np.round(view.bends_y, 12)), open_ends


def _steps(model: Model, view: Window, level: int) -> Array:
    """Steps that halve towards the horizon and towards t = 0, where W and the law are sharp.

    Their lengths are in ratios of two, so that each propagator is the square of another.
    Where the cost bends in time, each stretch between bends is graded in that way.
    """
    if level < -1:
        steps = np.array([32.0, 32, 16, 8, 4, 2, 1, 1])
    else:
        parts = round(2 * 1.6**level)
        # The first quarter's first step is halved a few times; the next two quarters are even.
        ramp = 0.5 ** np.arange(3 + level // 2, 0, -1)
        early = np.concatenate([ramp[:1], ramp, np.ones(3 * parts - 1)]) * 32 / parts
        late = (
            np.repeat([16, 8, 4, 4], parts) / parts if parts > 1 else np.array([8, 8, 8, 4, 2, 2])
        )
        # Without the closed form, W holds the cost of high prices, which settles at the rate kappa.
        if view.bends_y.size and model.kappa * model.horizon > 16:
            late = np.repeat(late, 2) / 2
        steps = np.append(early, late)
    ends = np.concatenate([[0.0], view.bends_t, [model.horizon]])
    return np.outer(np.diff(ends), steps / steps.sum()).ravel()


def _count(base: int, level: int) -> int:
    """A number of nodes that grows by a sixth with each level, and by at least one."""
    return max(round(base * 1.18**level), base + level) if level > 0 else base + level
