"""Where the high-order solver puts its nodes, at a given level of resolution.

Each of five directions has its own level, and the levels are tuned so that at equal ones the
benchmark's errors are about equal. One level up divides a smooth problem's error by about five. The
domain grows with the level too, so the difference between two layouts sees every source of error
that the survey knows of.

The constants come from refining one direction at a time on the benchmark: each base is the coarsest
that leaves an error below 5e-5 over the whole range, and each ratio the one that gains a factor of
five. They set the speed only. The error that a solution reports is measured, whatever they are.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from .._support.arrays import Array, expand
from ..model import ou
from ..model.calendar import Calendar
from ..model.survey import Survey
from .controls import Controls
from .elements import Elements, Spline, to_nodes, to_points

#: The factor by which one level divides the error of a smooth problem.
GAIN = 5.0

# At level 0.
_DEGREE = 5  # of the elements
_PRICE_SPACING = 0.25  # of the spline's nodes in y
_HEDGE_STEP = 0.12
_LOSS_STEP = 0.08  # in the logarithm of a loss
_LOSS_TOLERANCE = 1e-4  # the error allowed in compressing the jumps
_PRICE_SCORES = 2.5  # standard deviations by which the domain in y exceeds its range
_EVEN_STEPS = 14  # shared out among the stretches, if there are breaks in time
_FEWEST_STEPS = 3  # in each of those stretches

# From one level to the next.
_NODE_RATIO = 1.18
_TIME_RATIO = 1.6
_HEDGE_RATIO = 1.45
_LOSS_RATIO = 1.6
_MORE_PRICE_SCORES = 0.4
#: The mesh in surplus grows faster on the left, where losses carry the state.
_LEFT_RATIO = 2.0
_RIGHT_RATIO = 1.3

#: The mesh in surplus covers the range with this margin, before the part that grows by level.
_MARGIN = 1.1
#: An element is so many times as wide as its distance from a sharp point: near that point, and far
#: from it, where W is close to a power of the distance.
_GENTLE = 0.8
_STEEP = 3.0
_LEAST_LOSS_TOLERANCE = 1e-11  # below this it is rounding
_MOST_HALVINGS = 7  # of a first or last time step, beyond which its ends would be a hair apart


@dataclass(frozen=True)
class Levels:
    """The level of resolution in each direction. Level 0 has a relative error near 1e-4."""

    surplus: int
    price: int
    time: int
    hedge: int
    losses: int
    #: How often the longest time steps are cut in two, for the sake of stability.
    halvings: int = 0

    def raised(self, by: int = 1) -> "Levels":
        """Higher in every direction."""
        directions = self.surplus, self.price, self.time, self.hedge, self.losses
        surplus, price, time, hedge, losses = (level + by for level in directions)
        return Levels(surplus, price, time, hedge, losses, self.halvings)

    def lowered(self) -> "Levels":
        """One level lower, with the same time steps."""
        return replace(self.raised(-1), time=self.time)

    def finer_in(self, direction: str, by: int) -> "Levels":
        return replace(self, **{direction: getattr(self, direction) + by})


@dataclass(frozen=True)
class Hints:
    """What earlier levels have shown. It sets the speed of convergence, and not its limit."""

    #: Further edges of elements, where W was rough.
    splits: Array | tuple[()] = ()
    #: Surpluses, and the usual hedge at each.
    policy: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Layout:
    """The nodes in surplus and price, the time steps, and the other spacings."""

    x: Elements
    y: Elements | Spline
    #: Whether reversion carries errors out of the domain in y, so that its ends need no condition.
    open_ends: bool
    calendar: Calendar
    #: The lengths of the steps of each stretch, from its beginning on.
    steps: list[Array]
    control_step: float
    #: The spacing of loss sizes, in their logarithm, and the error allowed in compressing jumps.
    loss_step: float
    loss_tolerance: float
    levels: Levels
    hints: Hints

    def on_nodes(self, field: Array) -> Array:
        """A ``field`` [..., y, x] on the points, as its mean on the nodes."""
        return to_nodes(self.y, to_nodes(self.x, field, -1), -2)

    def on_points(self, field: Array) -> Array:
        """A ``field`` [y, x, ...] on the nodes, at the points."""
        return to_points(self.y, to_points(self.x, field, 1), 0)

    def summed_on_nodes(self, weights: Array) -> Array:
        """The transpose of :meth:`on_points`."""
        return to_nodes(self.y, to_nodes(self.x, weights, 1, mean=False), 0, mean=False)


def make_layout(survey: Survey, calendar: Calendar, levels: Levels, hints: Hints) -> Layout:
    """The layout at these ``levels``."""
    y, open_ends = _price_axis(survey, levels.price)
    return Layout(
        x=surplus_axis(survey, levels.surplus, hints),
        y=y,
        open_ends=open_ends,
        calendar=calendar,
        steps=_steps(survey, calendar, levels),
        control_step=_HEDGE_STEP / _HEDGE_RATIO**levels.hedge,
        loss_step=_LOSS_STEP / _LOSS_RATIO**levels.losses,
        loss_tolerance=max(_LOSS_TOLERANCE / GAIN**levels.losses, _LEAST_LOSS_TOLERANCE),
        levels=levels,
        hints=hints,
    )


def operations(survey: Survey, layout: Layout, matrices: float) -> float:
    """The work of one backward pass with the building of so many jump ``matrices``.

    The coefficients are fitted to the times of 27 levels of a dozen models, and the count is within
    a factor of two of those. The benchmark's two levels come to 1e9.
    """
    equations = survey.equations
    nx = layout.x.nodes.size
    ny = layout.y.nodes.size
    hedges = Controls(survey, layout.control_step).count
    features = matrices * (5 if equations.price_jumps.any() else 1)

    calls = 1.3e6
    products = nx**2 * (matrices * (8 + ny / 5) + 13 * ny)
    table = nx * ny * (features * (35 + hedges) + hedges * (200 if equations.timed else 35))
    stages = 3 * sum(map(len, layout.steps))

    building = 1e8 + 70 * nx**3 * len({steps.max() for steps in layout.steps})
    if equations.closes:  # the jump matrices are then built node by node
        building += nx * (5e6 + 90 * matrices * (nx + 100) / layout.loss_step)
    return stages * (calls + products + table) + building


# Surplus.


def finest_width(survey: Survey) -> float:
    """The width of the elements beside a sharp point in surplus.

    It is a fraction of the distance over which diffusion smooths the point, or drift carries it.
    With neither, it is a small share of the model's length, which bounds the number of elements.
    """
    scales = survey.scales
    if not survey.x.sharp.size:  # nothing is sharp, and the mesh merely starts somewhere
        return scales.length / 4
    travel = max(map(abs, scales.travel))
    return max(scales.spread / 4, travel / 16, scales.length / 200)


def surplus_axis(survey: Survey, level: int, hints: Hints) -> Elements:
    """Elements that are small at each sharp point, follow it as it drifts, and then grow."""
    equations = survey.equations
    # The seeds are the edges from which all others are graded. Under closure the first is the ruin
    # level, and the mesh begins there.
    sharp = survey.x.sharp[survey.x.sharp > equations.barrier]
    seeds = np.union1d(sharp, equations.barrier if equations.closes else survey.scales.centre)
    graded = _with_knots(_graded_edges(survey, seeds, level), survey.x.knots, seeds)
    edges = np.union1d(graded, hints.splits)

    def variance(x: Array) -> Array:
        return _usual_volatility(survey, x) ** 2

    return Elements(edges, _count(_DEGREE, level), survey.x.steps, variance)


def _usual_volatility(survey: Survey, x: Array) -> Array:
    equations = survey.equations
    return expand(equations.volatility(x, survey.model.theta, equations.middling_hedge), x)


def _graded_edges(survey: Survey, seeds: Array, level: int) -> Array:
    """The ``seeds``, and edges that spread out from them: to the right, the left, and between."""
    scales = survey.scales
    lowest, highest = survey.x_range
    leftward = max(scales.travel)
    rightward = -min(scales.travel)

    above = max(highest - seeds[-1], scales.length)
    end = above * scales.compounding * (_MARGIN + _RIGHT_RATIO**level / 2)
    gentle = min(above, scales.range[1] - scales.centre)
    edges = [seeds, seeds[-1] + _distances(survey, seeds[-1], rightward, gentle, end)]

    if not survey.equations.closes:
        below = max(seeds[0] - lowest, scales.length)
        end = below * scales.compounding * (_MARGIN + _LEFT_RATIO**level / 2)
        wake = leftward + 3 * scales.spread  # beyond this the kink is not felt
        edges.append(seeds[0] - _distances(survey, seeds[0], leftward, wake, end))

    travel = max(leftward, rightward)
    for low, high in pairwise(seeds):  # graded from both ends, and shrunk to meet in the middle
        half = (high - low) / 2
        rising = _distances(survey, low, travel, gentle, half)
        falling = _distances(survey, high, travel, gentle, half)
        if min(rising[0], falling[0]) < half:
            edges.append(low + rising * half / rising[-1])
            edges.append(high - falling[:-1] * half / falling[-1])
    return np.sort(np.concatenate(edges))


def _distances(survey: Survey, seed: float, travel: float, gentle: float, end: float) -> Array:
    """The distances of edges from the sharp point ``seed``, on one side, until they pass ``end``.

    The point drifts to that side by ``travel``. Elements grow gently up to the distance ``gentle``.
    """
    travel = max(travel, 0.0)
    finest = finest_width(survey)
    # As far as the kink travels, an element is as wide as diffusion has smoothed it.
    smoothed = max(1.5 * survey.scales.spread, travel / 8, finest)
    distance = _barrier_layer(survey, finest) if seed == survey.equations.barrier else finest
    found = [distance]
    while distance < end:
        growth = _GENTLE if distance < gentle else _STEEP
        if survey.scales.superlinear:  # an element across which the drift grows tenfold is unstable
            growth = _GENTLE / 2
        widening = max(growth, 1.3) if distance < smoothed else growth  # a little faster at first
        past_travel = max(distance - travel, 0)
        distance += min(widening * distance, smoothed + growth * past_travel)
        found.append(distance)
    return np.array(found)


def _barrier_layer(survey: Survey, finest: float) -> float:
    """The width of the first element above a ruin level."""
    equations = survey.equations
    scales = survey.scales
    at_level, above = _usual_volatility(survey, equations.barrier + np.array([0.0, finest]))
    if above and not at_level:  # W is then a fractional power of the distance
        return finest / 1000
    if scales.spread:  # against a drift away from it, diffusion reaches the level only from here
        layer = scales.spread**2 / max(*scales.travel, scales.spread)
    elif equations.marks[0].size:  # the rate of ruin changes within a part of an ordinary loss
        median = equations.jumps.cutoff(0, 0.5)
        layer = float(equations.loss(survey.model.theta, median, 0.0)) / 2
    else:
        layer = finest
    return float(np.clip(layer, finest / 100, finest))


def _with_knots(edges: Array, knots: Array, seeds: Array) -> Array:
    """``edges`` and ``knots`` together, without the edges that would leave a sliver by a knot."""
    knots = knots[(edges[0] < knots) & (knots < edges[-1])]
    gaps = np.diff(edges)
    room = np.minimum(np.append(0.0, gaps), np.append(gaps, 0.0)) / 3
    to_knot = np.abs(edges[:, None] - knots).min(axis=1, initial=np.inf)
    return np.unique(np.concatenate([edges[to_knot >= room], knots, seeds]))


# The price.


def _price_axis(survey: Survey, level: int) -> tuple[Elements | Spline, bool]:
    """The nodes in y, and whether their ends are open.

    They are if, between the last two nodes, reversion outweighs diffusion.
    """
    model = survey.model
    low, high = _price_domain(survey, level)
    pull = model.kappa * min(model.theta - low, high - model.theta)
    diffusion = model.sigma_i**2 / 2
    breaks = survey.y.all[(low < survey.y.all) & (survey.y.all < high)]
    if breaks.size:
        edges = _price_edges(survey, np.hstack([low, breaks, high]))
        degree = _count(_DEGREE, level)
        open_ends = pull * (edges[1] - edges[0]) / degree**2 >= diffusion
        return Elements(edges, degree, np.round(survey.y.steps, 12)), open_ends

    # Eight nodes are the fewest for the spline's degree, and it needs ten to flatten its ends.
    base = max(8, round(1 + (high - low) / _PRICE_SPACING))
    open_ends = pull * (high - low) / (_count(base, level) - 1) >= diffusion
    count = _count(base if open_ends else max(base, 10), level)
    if not model.sigma_i and model.y0 == model.theta:  # Y stays there, so that must be a node
        count = max(2 * (base // 2 + level) + 1, 7 if open_ends else 11)
    return Spline(np.linspace(low, high, count), open_ends), open_ends


def _price_edges(survey: Survey, ends: Array) -> Array:
    """The ``ends`` of the domain and the breaks between, and edges that spread out from those."""
    # Y smooths a kink over its own standard deviation, so elements start at that width.
    finest = float(np.clip(1.5 * ou.sd(survey.model, survey.model.horizon / 10), 0.04, 0.2))
    widest = 0.7  # across which the price doubles
    edges = [ends]
    for left, right in pairwise(ends):
        # Each break, with the direction in which this interval lies from it.
        sides = [(end, sign) for end, sign in ((left, 1), (right, -1)) if end in ends[1:-1]]
        room = (right - left) / len(sides)
        found = [finest]
        while found[-1] < 0.85 * room:  # the last 15% are made up by stretching
            found.append(found[-1] + min(1.5 * found[-1], widest))
        if room > finest / 2:
            edges += [end + sign * room * np.array(found) / found[-1] for end, sign in sides]
    return np.unique(np.round(np.concatenate(edges), 12))  # two sides meet only to rounding


def _price_domain(survey: Survey, level: int) -> tuple[float, float]:
    """A domain that Y, from an end of its range, leaves with a chance that falls by level."""
    model = survey.model
    waits = model.horizon * np.linspace(0, 1, 65) ** 2
    stray = (_PRICE_SCORES + _MORE_PRICE_SCORES * level) * ou.sd(model, waits)
    low = (ou.mean(model, survey.y_range[0], waits) - stray).min() + survey.price_jumps[0]
    high = (ou.mean(model, survey.y_range[1], waits) + stray).max() + survey.price_jumps[1]
    return float(low), float(high)


def _count(base: int, level: int) -> int:
    """A number of nodes that grows by a sixth with each level.

    It grows by one at least, or the difference of two levels would miss this axis.
    """
    if level <= 0:
        return base + level
    return max(round(base * _NODE_RATIO**level), base + level)


# Time.


def _steps(survey: Survey, calendar: Calendar, levels: Levels) -> list[Array]:
    """Steps that halve towards the horizon and towards t = 0, where W and the law are sharp.

    Within a stretch their lengths are in ratios of two, so that each propagator is the square of
    another. Below level -1 the law is not needed, and the first steps stay long.
    """
    level = levels.time
    parts = _relative_steps(survey, calendar, level)
    if level >= -1:
        backwards = _halve_last(parts[0][::-1], min(3 + level // 2, _MOST_HALVINGS))
        parts[0] = backwards[::-1]
    if survey.equations.closes or survey.x.steps.size:  # W starts from a step, not from a kink
        parts[-1] = _halve_last(parts[-1], int(np.clip(3 + level, 1, _MOST_HALVINGS)))
    # The survey leaves equal stretches a little unequal. Rounded, they can share their propagators.
    lengths = calendar.horizon * np.round(np.diff(calendar.edges) / calendar.horizon, 8)
    parts = [part * (length / part.sum()) for part, length in zip(parts, lengths, strict=True)]
    longest = max(map(max, parts)) / 2**levels.halvings
    return [_no_longer_than(longest, part) for part in parts]


def _relative_steps(survey: Survey, calendar: Calendar, level: int) -> list[Array]:
    """For each stretch its steps, in any unit. They shorten towards the stretch's late end."""
    if calendar.breaks.size:
        fewest = int(max(_FEWEST_STEPS + level, _FEWEST_STEPS * 1.4**level))
        counts = _EVEN_STEPS * _TIME_RATIO**level * (np.diff(calendar.edges) / calendar.horizon)
        # The 1e-6 keeps a break that is misplaced by a hair from adding a step.
        parts = [_halve_last(np.ones(max(fewest, math.ceil(n - 1e-6))), 1) for n in counts]
        parts[-1] = _halve_last(parts[-1], 1)
        return parts
    if level < -1:
        return [np.array([32.0, 32, 16, 8, 4, 2, 1, 1])]
    # Three quarters of the horizon are even. In the last one the steps halve three times.
    count = round(2 * _TIME_RATIO**level)
    late = np.repeat([16.0, 8, 4, 4], count) if count > 1 else np.array([8.0, 8, 8, 4, 2, 2])
    # Without the closed form, W holds the cost of high prices, which settles at the rate kappa.
    if survey.y.all.size and survey.model.kappa * calendar.horizon > 16:
        late = np.repeat(late, 2) / 2
    return [np.append(np.full(3 * count, 32.0), late)]


def _halve_last(steps: Array, times: int) -> Array:
    """``steps``, with the last one cut in two, and so on, so many ``times`` in all."""
    for _ in range(times):
        steps = np.append(steps[:-1], [steps[-1] / 2] * 2)
    return steps


def _no_longer_than(longest: float, steps: Array) -> Array:
    """``steps``, each halved until it is short enough."""
    cuts = np.ceil(np.log2(steps / longest) - 1e-6)  # less what rounding may have added
    pieces = 2 ** np.maximum(cuts, 0).astype(int)
    return np.repeat(steps / pieces, pieces)
