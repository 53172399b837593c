"""Where the high-order solver puts its nodes, at a given level of resolution.

Each of five directions has its own level, and the levels are tuned so that at equal ones the
benchmark's errors are about equal. One level up divides a smooth problem's error by about five. The
domain grows with the level too, so the difference between two layouts sees every source of error
that the survey knows of.

The constants come from refining one direction at a time on the benchmark: each base is the coarsest
that leaves an error below 5e-5 over the whole range, and each ratio the one that gains a factor of
five. They set the speed only. The error that a solution reports is measured, whatever they are.
"""

import dataclasses
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._support.arrays import Array, expand
from ..model import ou
from ..model.calendar import Calendar
from ..model.survey import Survey
from .elements import Elements, Spline, to_nodes, to_points

#: The factor by which one level divides the error of a smooth problem.
GAIN = 5.0

_DEGREE = 5  # of the elements at level 0
#: An element is so many times as wide as its distance from a sharp point: near it, and far from it,
#: where W is close to a power of the distance.
_GENTLE, _STEEP = 0.8, 3.0
_MOST_HALVINGS = 7  # of a time step, beyond which its ends would be a hair apart
_PRICE_SPACING = 0.25  # of the spline's nodes in y at level 0
#: The spacings of the hedges and of the sizes of losses at level 0, and their ratios by level.
_HEDGE_STEP, _HEDGE_RATIO = 0.12, 1.45
_LOSS_STEP, _LOSS_RATIO = 0.08, 1.6
#: The error allowed in compressing jumps at level 0, and its least, below which it is rounding.
_LOSS_TOLERANCE, _LEAST_LOSS_TOLERANCE = 1e-4, 1e-11
#: The ratio by level of the number of time steps, and of the number of nodes on an axis.
_TIME_RATIO, _NODE_RATIO = 1.6, 1.18
#: With breaks in time, level 0 shares out so many equal steps, and gives each stretch a few.
_EVEN_STEPS, _FEWEST_STEPS = 14, 3
#: The mesh in surplus covers the range with this margin, and then a part that grows by level: fast
#: on the left, where losses carry the state, and slowly on the right.
_MARGIN, _LEFT_RATIO, _RIGHT_RATIO = 1.1, 2.0, 1.3
#: The domain in y goes so many standard deviations beyond its range, and so many more by level.
_PRICE_SCORES, _SCORES_BY_LEVEL = 2.5, 0.4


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


class Hints(NamedTuple):
    """What coarser levels have shown. It sets the speed of convergence, and not its limit."""

    #: Further edges of elements, where W was rough.
    splits: Array = np.empty(0)
    #: Surpluses, and the usual hedge at each.
    policy: tuple[Array, Array] | None = None


@dataclasses.dataclass(frozen=True)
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
        x=surplus_axis(survey, levels.surplus, hints.splits),
        y=y,
        open_ends=open_ends,
        calendar=calendar,
        steps=_steps(survey, calendar, levels.time),
        control_step=_HEDGE_STEP / _HEDGE_RATIO**levels.hedge,
        loss_step=_LOSS_STEP / _LOSS_RATIO**levels.losses,
        loss_tolerance=max(_LOSS_TOLERANCE / GAIN**levels.losses, _LEAST_LOSS_TOLERANCE),
        levels=levels,
        hints=hints,
    )


def operations(survey: Survey, layout: Layout) -> float:
    """About how many multiplications one backward pass takes, with the building of its matrices.

    Refinement stops by this count and not by a clock, so a result does not depend on the machine.
    It is a guess made before anything is built. Too high a count gives up sooner, with a warning,
    and too low a one works longer; neither changes the error that is reported for a level.
    """
    equations, levels = survey.equations, layout.levels
    nx, ny = layout.x.nodes.size, layout.y.nodes.size
    hedges = 5 * (1 + survey.u.all.size) + 1.5 / layout.control_step
    shifts = 5 if equations.price_jumps.any() else 1
    # Scaled copies of a smooth measure compress to few matrices; kinks, atoms and ruin need many.
    if not equations.marks[0].size:
        matrices = 2.0
    elif equations.jumps.smooth and equations.scaled_loss and shifts == 1:
        matrices = 9 + 1.5 * levels.losses
    else:
        matrices = (12 if equations.jumps.atoms is None else 20) * 1.35**levels.losses
    assembly = 0.0
    if equations.closes and equations.marks[0].size:
        matrices = (25 if equations.jumps.atoms is None else 50) * 1.5**levels.losses
        assembly = nx * (1e6 + 30 / layout.loss_step * matrices * (nx + 100))  # node by node
    # An operation on a whole array is some twelve times as dear, for each entry, as one inside a
    # matrix product, and the calls of one stage cost as much as 700,000 of those.
    products = matrices * (0.6 * nx + 20 + shifts * hedges + (shifts - 1) * ny)
    entrywise = 12 * (20 + (6 if equations.timed else 1) * hedges)
    stages = 3 * sum(steps.size for steps in layout.steps)
    exponentials = len({steps.max() for steps in layout.steps})
    setup = 30 * exponentials * nx**3 + 6e4 * shifts * ny * hedges / layout.loss_step
    return stages * (7e5 + ny * nx * (products + entrywise)) + setup + assembly


def finest_width(survey: Survey) -> float:
    """The width of the elements beside a sharp point in surplus.

    It is a fraction of the distance over which diffusion smooths the point, or drift carries it.
    With neither, it is a small share of the model's length, which bounds the number of elements.
    """
    scales = survey.scales
    if not survey.x.sharp.size:  # nothing is sharp, and the mesh merely starts somewhere
        return scales.length / 4
    return max(scales.spread / 4, max(map(abs, scales.travel)) / 16, scales.length / 200)


def surplus_axis(survey: Survey, level: int, splits: Array) -> Elements:
    """Elements that are small at each sharp point, follow it as it drifts, and then grow."""
    equations, centre = survey.equations, survey.scales.centre
    # The seeds are the edges from which all others are graded. Under closure the first is the ruin
    # level, and the mesh begins there.
    sharp = survey.x.sharp[survey.x.sharp > equations.barrier]
    seeds = np.union1d(sharp, equations.barrier if equations.closes else centre)
    graded = _with_knots(_graded_edges(survey, seeds, level), survey.x.knots, seeds)

    def variance(x: Array) -> Array:
        return expand(equations.volatility(x, survey.model.theta, equations.middling_hedge) ** 2, x)

    return Elements(np.union1d(graded, splits), _count(_DEGREE, level), survey.x.steps, variance)


def _graded_edges(survey: Survey, seeds: Array, level: int) -> Array:
    """The ``seeds``, and edges that spread out from them: to the right, the left, and between."""
    scales, (lowest, highest) = survey.scales, survey.x_range
    leftward, rightward = max(scales.travel), -min(scales.travel)

    above = max(highest - seeds[-1], scales.length)
    end = above * scales.compounding * (_MARGIN + _RIGHT_RATIO**level / 2)
    gentle = min(above, scales.range[1] - scales.centre)
    edges = [seeds, seeds[-1] + _distances(survey, seeds[-1], rightward, gentle, end)]

    if not survey.equations.closes:
        below = max(seeds[0] - lowest, scales.length)
        end = below * scales.compounding * (_MARGIN + _LEFT_RATIO**level / 2)
        wake = leftward + 3 * scales.spread  # beyond this the kink is not felt
        edges.append(seeds[0] - _distances(survey, seeds[0], leftward, wake, end))

    for low, high in pairwise(seeds):  # graded from both ends, and shrunk to meet in the middle
        half = (high - low) / 2
        rising = _distances(survey, low, max(leftward, rightward), gentle, half)
        falling = _distances(survey, high, max(leftward, rightward), gentle, half)
        if min(rising[0], falling[0]) < half:
            edges += [low + rising * half / rising[-1], high - falling[:-1] * half / falling[-1]]
    return np.sort(np.concatenate(edges))


def _distances(survey: Survey, seed: float, travel: float, gentle: float, end: float) -> Array:
    """The distances of edges from the sharp point ``seed``, on one side, until they pass ``end``.

    The point drifts to that side by ``travel``. Elements grow gently up to the distance ``gentle``.
    """
    scales, travel, finest = survey.scales, max(travel, 0.0), finest_width(survey)
    found = [finest]
    if seed == survey.equations.barrier:
        found = [_barrier_layer(survey, finest)]
    # As far as the kink travels, an element is as wide as diffusion has smoothed it.
    along = max(1.5 * scales.spread, travel / 8, finest)
    while (distance := found[-1]) < end:
        growth = _GENTLE if distance < gentle else _STEEP
        if scales.superlinear:  # an element across which the drift grows tenfold is unstable
            growth = _GENTLE / 2
        widening = max(growth, 1.3) if distance < along else growth  # a little faster at first
        past_travel = max(distance - travel, 0)
        found.append(distance + min(widening * distance, along + growth * past_travel))
    return np.array(found)


def _barrier_layer(survey: Survey, finest: float) -> float:
    """The width of the first element above a ruin level."""
    equations, scales = survey.equations, survey.scales
    x = equations.barrier + np.array([0.0, finest])
    volatility = expand(equations.volatility(x, survey.model.theta, equations.middling_hedge), x)
    if volatility[1] and not volatility[0]:  # W is then a fractional power of the distance
        return finest / 1000
    if not scales.spread:
        return finest
    # Against a drift away from the barrier, diffusion reaches it only from within this layer.
    layer = scales.spread**2 / max(*scales.travel, scales.spread)
    return float(np.clip(layer, finest / 100, finest))


def _with_knots(edges: Array, knots: Array, seeds: Array) -> Array:
    """``edges`` and ``knots`` together, without the edges that would leave a sliver by a knot."""
    knots = knots[(edges[0] < knots) & (knots < edges[-1])]
    gaps = np.diff(edges)
    room = np.minimum(np.append(0.0, gaps), np.append(gaps, 0.0)) / 3
    crowded = np.abs(edges[:, None] - knots).min(axis=1, initial=np.inf) < room
    return np.unique(np.concatenate([edges[~crowded], knots, seeds]))


def _price_axis(survey: Survey, level: int) -> tuple[Elements | Spline, bool]:
    """The nodes in y, and whether their ends are open.

    They are if, between the last two nodes, reversion outweighs diffusion.
    """
    model, (low, high), breaks = survey.model, _price_domain(survey, level), survey.y.all
    pull, diffusion = model.kappa * min(model.theta - low, high - model.theta), model.sigma_i**2 / 2
    breaks = breaks[(low < breaks) & (breaks < high)]
    if not breaks.size:
        # Eight nodes are the fewest for the spline's degree, and it needs ten to flatten its ends.
        base = max(8, round(1 + (high - low) / _PRICE_SPACING))
        open_ends = pull * (high - low) / (_count(base, level) - 1) >= diffusion
        count = _count(base if open_ends else max(base, 10), level)
        if not model.sigma_i and model.y0 == model.theta:  # Y stays there, so that must be a node
            count = max(2 * (base // 2 + level) + 1, 7 if open_ends else 11)
        return Spline(np.linspace(low, high, count), open_ends), open_ends

    edges = _price_edges(survey, np.concatenate([[low], breaks, [high]]))
    degree = _count(_DEGREE, level)
    open_ends = pull * (edges[1] - edges[0]) / degree**2 >= diffusion
    return Elements(edges, degree, np.round(survey.y.steps, 12)), open_ends


def _price_edges(survey: Survey, ends: Array) -> Array:
    """The ``ends`` of the domain and the breaks between, and edges that spread out from those."""
    # Y smooths a kink over its own standard deviation. Elements start at that width, and grow to
    # one across which the price doubles.
    finest = float(np.clip(1.5 * ou.sd(survey.model, survey.model.horizon / 10), 0.04, 0.2))
    widest, edges = 0.7, [ends]
    for n, (left, right) in enumerate(pairwise(ends)):
        # Each break, with the direction in which this interval lies from it.
        sides = [(left, 1.0)] * (n > 0) + [(right, -1.0)] * (n < ends.size - 2)
        room, found = float(right - left) / len(sides), [finest]
        while found[-1] < 0.85 * room:  # the last 15% are made up by stretching
            found.append(found[-1] + min(1.5 * found[-1], widest))
        if room > finest / 2:
            edges += [end + sign * room * np.array(found) / found[-1] for end, sign in sides]
    return np.unique(np.round(np.concatenate(edges), 12))  # two sides meet only to rounding


def _price_domain(survey: Survey, level: int) -> tuple[float, float]:
    """A domain that Y, from an end of its range, leaves with a chance that falls by level."""
    model = survey.model
    waits = model.horizon * np.linspace(0, 1, 65) ** 2
    stray = (_PRICE_SCORES + _SCORES_BY_LEVEL * level) * ou.sd(model, waits)
    low = (ou.mean(model, survey.y_range[0], waits) - stray).min() + survey.price_jumps[0]
    high = (ou.mean(model, survey.y_range[1], waits) + stray).max() + survey.price_jumps[1]
    return float(low), float(high)


def _steps(survey: Survey, calendar: Calendar, level: int) -> list[Array]:
    """Steps that halve towards the horizon and towards t = 0, where W and the law are sharp.

    Within a stretch their lengths are in ratios of two, so that each propagator is the square of
    another. Below level -1 the law is not needed, and the first steps stay long.
    """
    parts = _relative_steps(survey, calendar, level)
    if level >= -1:
        parts[0] = _halve_first(parts[0], min(3 + level // 2, _MOST_HALVINGS))
    if survey.equations.closes or survey.x.steps.size:  # W starts from a step, not from a kink
        parts[-1] = _halve_last(parts[-1], int(np.clip(3 + level, 1, _MOST_HALVINGS)))
    # The survey leaves equal stretches a little unequal. Rounded, they can share their propagators.
    lengths = calendar.horizon * np.round(np.diff(calendar.edges) / calendar.horizon, 8)
    return [part * (length / part.sum()) for part, length in zip(parts, lengths, strict=True)]


def _relative_steps(survey: Survey, calendar: Calendar, level: int) -> list[Array]:
    """For each stretch its steps, in any unit. They shorten towards the stretch's late end."""
    if calendar.breaks.size:
        fewest = int(max(_FEWEST_STEPS + level, _FEWEST_STEPS * 1.4**level))
        counts = _EVEN_STEPS * _TIME_RATIO**level * (np.diff(calendar.edges) / calendar.horizon)
        # The 1e-6 keeps a break that is misplaced by a hair from adding a step.
        parts = [_halve_last(np.ones(max(fewest, math.ceil(n - 1e-6))), 1) for n in counts]
        return [*parts[:-1], _halve_last(parts[-1], 1)]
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


def _halve_first(steps: Array, times: int) -> Array:
    return _halve_last(steps[::-1], times)[::-1]


def _count(base: int, level: int) -> int:
    """A number of nodes that grows by a sixth with each level.

    It grows by one at least, or the difference of two levels would miss this axis.
    """
    return max(round(base * _NODE_RATIO**level), base + level) if level > 0 else base + level
