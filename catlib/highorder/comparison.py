"""How two levels differ, and which part of that difference matters.

``Solution.error`` is the largest difference over the whole range. But most of that range is seldom
or never reached. So a :class:`Gap` has a miss for each of four ``CIRCLES`` of states, one inside
the next:

- What is *essential* must meet the tolerance, or the solver warns: the start, the chance of ruin,
  any range that the user has named, and within a factor of ten the average over the insurer's law.
- The states that are *reached*, each as far as it is likely.
- Those *nearby* the start at t = 0, which a user is likely to read.
- The whole *range*.

The outer three get only as much work as is cheap. There, a state that misses the tolerance warns
when it is read. Levels are compared at *probes*, states whose arrays are indexed [x, y, t].
"""

import dataclasses
from functools import cached_property

import numpy as np

from .._support.arrays import TINY, Array
from ..model.survey import Survey
from .approximation import Approximation
from .layout import surplus_axis

CIRCLES = ESSENTIAL, REACHED, NEARBY, RANGE = "essential", "reached", "nearby", "range"
#: The hedge, and the chance of ruin, are allowed so many times the tolerance of the value.
LOOSER, _LOOSER_FOR_RUIN = 10.0, 30.0
#: Even a loose tolerance leaves the chance of ruin about two digits.
_RUIN_DIGITS = 0.01
#: A value below this share of the usual one is measured against that share.
_SMALL_VALUE = 1e-3
#: A smaller chance of ruin is measured against this one.
SMALL_CHANCE = 1e-3
#: Two hedges further apart than this are different choices, and not one choice with an error.
_ANOTHER_CHOICE = 0.1
#: A state matters in full if this share of the insurers are as far out, and less in proportion.
_CENTRAL = 0.1
_NO_WEIGHT = 1e-100  # stands for a weight of 0, so that a value divided by it is still finite
#: States at t = 0 are *nearby* within this distance of y0, as those of the paper's tables are.
_NEARBY_PRICE = 0.45
#: Probes, in shares of an element and of the horizon. They are uneven, so as to avoid the nodes.
_IN_ELEMENT, _IN_HORIZON = np.array([0.0, 0.17, 0.43, 0.78]), np.array([0.0, 0.03, 0.31, 0.62, 0.9])
#: The share of the horizon after which no error is measured. W is still sharp there.
LAST_DATE = float(_IN_HORIZON[-1])
#: The index of the initial state among the probes.
START = -1, -1, 0
#: An element is split if it uses this share of the tolerance, and is so near to the worst one.
_ROUGH, _AMONG_THE_WORST = 0.3, 30.0


def probes(survey: Survey, splits: Array) -> tuple[Array, Array, Array]:
    """States [x, y, t] that cover the range. The initial state comes last in x and in y."""
    model, scales, barrier = survey.model, survey.scales, survey.equations.barrier
    edges = surplus_axis(survey, 0, splits).edges
    x = (edges[:-1, None] + np.diff(edges)[:, None] * _IN_ELEMENT).ravel()
    x = np.unique(np.clip(np.append(x, survey.named_x or ()), *survey.x_range))
    # The usual size of the value is read just under the centre, unless the firm is closed there.
    under = scales.centre - scales.length / 10
    x = np.append(x[x > barrier], [under if under > barrier else model.x0, model.x0])
    y = [np.linspace(*survey.y_range, 8), survey.y.sharp, survey.named_y or (), [model.y0]]
    return x[:, None, None], np.concatenate(y)[:, None], model.horizon * _IN_HORIZON


class Sample:
    """A level, with its values and hedges at ``states``, which broadcast."""

    def __init__(self, level: Approximation, states: tuple[Array, ...]) -> None:
        self.level, self.axes, self.states = level, states, np.broadcast_arrays(*states)

    @cached_property
    def values(self) -> Array:
        return self.level.value(*self.states)

    @cached_property
    def hedges(self) -> Array:
        return self.level.hedge(*self.states)


@dataclasses.dataclass(frozen=True)
class Gap:
    """How two levels differ at the probes. A miss is in multiples of what is allowed."""

    #: The miss in each circle, and the state that is reached at which it is largest.
    misses: dict[str, float]
    state: tuple[float, ...]
    #: The errors that a solution reports.
    value: float
    hedge: float
    #: The relative difference at the initial state, and the largest beside the usual value.
    start: float
    gross: float
    #: The least size against which a value is measured.
    floor: float


def ruin_tolerance(tol: float) -> float:
    """The relative error that is allowed in the chance of ruin."""
    return min(_LOOSER_FOR_RUIN * tol, _RUIN_DIGITS + tol)


def value_errors(fine: Sample, coarse: Sample, floor: Array | float) -> Array:
    """The relative difference in the value at each state."""
    return np.abs(fine.values - coarse.values) / np.maximum(np.abs(fine.values), floor)


def hedge_errors(fine: Sample, coarse: Sample, floor: Array | float, tol: float) -> Array:
    """The error in the hedge at each state, on the scale of ``tol``.

    It is a tenth of the difference, in units of the hedge if that is above 1. But where the cost is
    nearly flat in the hedge, or two hedges tie, levels may differ widely and both be right. So the
    saving over the horizon that the difference brings, relative to the value, counts if it is less.
    """
    errors = _apart(fine, coarse) / LOOSER
    if (doubtful := errors > tol).any():
        controls, horizon = fine.level.scheme.controls, fine.level.model.horizon
        rows = fine.level.rows(*(axis[doubtful] for axis in fine.states))
        ours = controls.interpolate(rows, controls.position(fine.hedges[doubtful]))
        theirs = controls.interpolate(rows, controls.position(coarse.hedges[doubtful]))
        sizes = np.maximum(np.abs(fine.values), floor)[doubtful]
        errors = np.array(errors)
        errors[doubtful] = np.minimum(errors[doubtful], np.abs(theirs - ours) * horizon / sizes)
    return errors


def compare(fine: Sample, coarse: Sample, tol: float, best: Approximation) -> Gap:
    """The gap at the probes. What matters is judged by the law of the level ``best``."""
    survey, sizes, (x, y, t) = fine.level.survey, np.abs(fine.values), fine.states
    # The usual size is the larger of those at the start and at the probe just under the centre.
    start, usual = sizes[START] + TINY, sizes[-2:, -1, 0].max() + TINY
    floor = _floor(fine, start, usual)

    # Two misses at each probe: against its own value, and as far as its state matters.
    everywhere = reached = _misses(fine, coarse, floor, tol)
    weights = np.ones(everywhere.shape)
    essential = max(
        everywhere[START],
        _first_hedge_error(fine, coarse, floor, tol) / (LOOSER * tol),
        _ruin_error(fine.level, coarse.level) / ruin_tolerance(tol),
    )
    if everywhere.max() > 1:  # only then is the law needed, which costs a forward pass
        # An error moves the value at the start by itself times the chance of its state.
        weights = np.minimum(best.centrality(*fine.axes) / _CENTRAL, 1.0)
        reached = _misses(fine, coarse, max(start, floor) / np.maximum(weights, _NO_WEIGHT), tol)
        averages = (weights * reached).sum(axis=(0, 1)) / (weights.sum(axis=(0, 1)) + TINY)
        named = _named(survey, x, y, weights)
        reached = np.where(named, everywhere, reached)
        essential = max(essential, averages.max() / LOOSER, everywhere[named].max(initial=0.0))

    near_in_x = np.abs(x - survey.model.x0) <= survey.scales.length
    nearby = near_in_x & (np.abs(y - survey.model.y0) <= _NEARBY_PRICE) & (t == 0)
    # Over the whole range a flat cost is no excuse for the hedge, but a jump in the hedge is.
    apart = _apart(fine, coarse)
    counted = (apart <= _ANOTHER_CHOICE) | ~_has_jump(fine)
    anywhere = max(everywhere.max(), (counted * apart).max() / (LOOSER * tol))
    # Each circle includes those inside it.
    misses = np.maximum.accumulate([essential, reached.max(), everywhere[nearby].max(), anywhere])

    in_value, change = value_errors(fine, coarse, floor), np.abs(fine.values - coarse.values)
    return Gap(
        misses=dict(zip(CIRCLES, misses.tolist(), strict=True)),
        state=tuple(float(axis.flat[reached.argmax()]) for axis in fine.states),
        value=float(in_value.max()),
        hedge=float(np.abs(fine.hedges - coarse.hedges)[counted].max(initial=0.0)),
        start=float(in_value[START]),
        gross=float(max((weights * change / (sizes + usual)).max(), in_value[START])),
        floor=float(floor),
    )


def rough_elements(level: Approximation, size: float, tol: float) -> Array:
    """Where to split the elements that matter, and on which W is too far from a polynomial.

    The top coefficient of this level is about the error of the level below. ``size`` is that of
    the value at the start.
    """
    axis, times, model = level.scheme.layout.x, level.scheme.times, level.model
    early = times <= LAST_DATE * model.horizon
    prices = level.scheme.layout.y.interpolation(level.survey.price_law(times[early])[0])
    values = np.einsum("ty,tyx->tx", prices, level.solved.values[early])
    weights = np.minimum(2 * level.tails[early] / _CENTRAL, 1.0)
    left, right = axis.edges[:-1], axis.edges[1:]
    least = size / np.maximum(weights, _NO_WEIGHT)
    if named := level.survey.named_x:
        least[:, (right > named[0]) & (left < named[1])] = _SMALL_VALUE * size
    sizes = np.maximum(axis.by_element(np.abs(values) * axis.masses) / (right - left), least)
    misses = (axis.last_coefficients(values) / sizes).max(axis=0) / tol
    rough = misses > max(_ROUGH, misses.max() / _AMONG_THE_WORST)
    return (left[rough] + right[rough]) / 2


def _floor(fine: Sample, start: float, usual: float) -> float:
    """The least size against which a value is measured, from the sizes ``start`` and ``usual``."""
    model, scales = fine.level.survey.model, fine.level.survey.scales
    floor = _SMALL_VALUE * usual
    # Any other centre than x_crit may be far dearer than the start, and must not hide errors there.
    if scales.centre != model.x_crit:
        floor = _SMALL_VALUE * max(start, floor)
    # A value that passes through 0 has no relative error there. Its size beside the start serves.
    if fine.values.min() < -floor and fine.values.max() > floor:
        beside = np.abs(fine.axes[0].ravel() - model.x0) <= scales.length / 4
        floor = max(np.abs(fine.values[beside, -1]).max(), floor)
    return floor


def _misses(fine: Sample, coarse: Sample, floor: Array | float, tol: float) -> Array:
    """The miss at each probe: in the value or in the hedge, whichever is larger."""
    in_value, in_hedge = value_errors(fine, coarse, floor), hedge_errors(fine, coarse, floor, tol)
    return np.maximum(in_value, in_hedge) / tol


def _apart(fine: Sample, coarse: Sample) -> Array:
    """The difference in the hedge; relative to the largest hedge, if that is above 1."""
    return np.abs(fine.hedges - coarse.hedges) / max(1.0, float(fine.hedges.max(initial=0.0)))


def _has_jump(probed: Sample) -> np.ndarray:
    """Whether the hedge changes to another choice between a probe and a neighbour in x."""
    order = np.argsort(probed.axes[0].ravel())
    jumps = np.abs(np.diff(probed.hedges[order], axis=0)) > _ANOTHER_CHOICE
    edge = np.zeros((1, *jumps.shape[1:]), bool)
    return (np.concatenate([jumps, edge]) | np.concatenate([edge, jumps]))[np.argsort(order)]


def _first_hedge_error(fine: Sample, coarse: Sample, floor: float, tol: float) -> float:
    """The hedge at the start is what users quote, so it is excused only by a far flatter cost."""
    apart = float(_apart(fine, coarse)[START])
    if apart <= LOOSER * tol:
        return apart
    # The saving is quadratic in the difference, so dividing by that leaves the slope of the cost.
    saving = float(hedge_errors(fine, coarse, floor, tol)[START])
    return min(apart, saving / apart * LOOSER)


def _ruin_error(fine: Approximation, coarse: Approximation) -> float:
    ours, theirs = (float(level.ruin_probability(level.model.horizon)) for level in (fine, coarse))
    return abs(ours - theirs) / max(ours, SMALL_CHANCE)


def _named(survey: Survey, x: Array, y: Array, weights: Array) -> np.ndarray:
    """The states that the user has named. A range on one axis holds where the other is central."""
    if not (survey.named_x or survey.named_y):
        return np.zeros(x.shape, bool)
    central, named = weights >= 1, np.ones(x.shape, bool)
    for values, ends, others in (x, survey.named_x, (1, 2)), (y, survey.named_y, (0, 2)):
        if ends:
            named &= (ends[0] <= values) & (values <= ends[1])
        else:
            named &= central.any(others, keepdims=True)
    return named
