"""How two levels differ, and which part of that difference matters.

``Solution.error`` is the largest difference over the whole range, but most of that range is seldom
or never reached. So a comparison has three :class:`Misses`, for ever larger sets of states. Levels
are compared at *probes*, which are states whose arrays are indexed [x, y, t].
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._support.arrays import TINY, Array
from .approximation import Approximation
from .layout import GAIN, surplus_axis

#: The hedge, and the mean error over the insurer's law, are allowed so many times the tolerance.
LOOSER = 10.0
#: So is the chance of ruin. But even a loose tolerance leaves it about two digits.
_LOOSER_FOR_RUIN = 30.0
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
#: The paper's tables go this far from y0, and so users are likely to.
_NEARBY_PRICE = 0.45
#: Probes, in shares of an element and of the horizon. They are uneven, so as to avoid the nodes.
_IN_ELEMENT = np.array([0.0, 0.17, 0.43, 0.78])
_IN_HORIZON = np.array([0.0, 0.03, 0.31, 0.62, 0.9])
#: The share of the horizon after which no error is measured. W is still sharp there.
LAST_DATE = float(_IN_HORIZON[-1])
#: The index of the initial state among the probes.
_START = -1, -1, 0
RUIN = "the chance of ruin"
#: An element is split if it uses this share of the tolerance, and this share of the worst one's.
_ROUGH = 0.3
_AMONG_THE_WORST = 1 / 30


class Misses(NamedTuple):
    """Errors as multiples of what is allowed. Each includes the one before it."""

    #: At the start, in the chance of ruin, in a named range, and on average over the insurer's law.
    #: If this is above 1, the solver warns.
    essential: float
    #: At the states that the insurer reaches, and at those near the start that a user may read.
    likely: float
    #: Over the whole range. If this is above 1, a state that misses warns when it is read.
    anywhere: float

    @property
    def first(self) -> float:
        """The first miss above 1, or else the last."""
        return next((miss for miss in self if miss > 1), self.anywhere)


def ruin_tolerance(tol: float) -> float:
    """The relative error that is allowed in the chance of ruin."""
    return min(_LOOSER_FOR_RUIN * tol, _RUIN_DIGITS + tol)


class Difference:
    """The values and hedges of two levels at some ``states``, which are arrays of one shape."""

    def __init__(self, fine: Approximation, coarse: Approximation, states: Sequence[Array]) -> None:
        self.fine = fine
        self.coarse = coarse
        self.states = states

    @cached_property
    def values(self) -> Array:
        return self.fine.value(*self.states)

    @cached_property
    def hedges(self) -> Array:
        return self.fine.hedge(*self.states)

    @cached_property
    def value_gaps(self) -> Array:
        return np.abs(self.values - self.coarse.value(*self.states))

    @cached_property
    def hedge_gaps(self) -> Array:
        return np.abs(self.hedges - self._coarse_hedges)

    @property
    def scaled_hedge_gaps(self) -> Array:
        """The gaps relative to the largest hedge, if that is above 1."""
        return self.hedge_gaps / self.hedges.max(initial=1.0)

    def value_errors(self, floor: Array | float) -> Array:
        """The gaps relative to the value, or to ``floor`` if that is larger."""
        return self.value_gaps / np.maximum(np.abs(self.values), floor)

    def hedge_errors(self, floor: Array | float, tol: float) -> Array:
        """The error in the hedge at each state, on the scale of ``tol``.

        Where the cost is nearly flat in the hedge, or two hedges tie, levels may differ widely and
        both be right. So what the difference would cost over the horizon counts, if that is less.
        """
        errors = np.array(self.scaled_hedge_gaps / LOOSER)
        doubtful = errors > tol
        if doubtful.any():
            controls = self.fine.scheme.controls
            rows = self.fine.rows(*(axis[doubtful] for axis in self.states))
            ours = controls.interpolate(rows, controls.position(self.hedges[doubtful]))
            theirs = controls.interpolate(rows, controls.position(self._coarse_hedges[doubtful]))
            costs = np.abs(theirs - ours) * self.fine.model.horizon
            sizes = np.maximum(np.abs(self.values), floor)[doubtful]
            errors[doubtful] = np.minimum(errors[doubtful], costs / sizes)
        return errors

    @cached_property
    def _coarse_hedges(self) -> Array:
        return self.coarse.hedge(*self.states)


class Comparison(Difference):
    """The difference at probes that cover the range, judged against ``tol``."""

    def __init__(self, fine: Approximation, coarse: Approximation, tol: float) -> None:
        self._axes = _probes(fine)
        super().__init__(fine, coarse, np.broadcast_arrays(*self._axes))
        self.tol = tol
        self._survey = fine.survey
        self._model = fine.model
        self._x = self._axes[0].ravel()
        # The law of this level says which states matter. Under closure a law is dear, and the
        # coarser one is needed anyway for its chance of ruin.
        self._judge = coarse if self._survey.equations.closes else fine

    def share_of_miss(self, other: Approximation) -> float:
        """How far the result moves from the coarser level to ``other``, as a share of the miss."""
        if self.misses.essential <= 1:  # only other states miss, so go by the worst of them
            worst = self.value_errors(self.floor).argmax()
            state = [axis.flat[[worst]] for axis in self.states]
            moved = Difference(other, self.coarse, state).value_gaps.item()
            return moved / (self.value_gaps.flat[worst] + TINY)
        if RUIN in self.essential_misses:  # it is compared only when all else has passed
            return self._ruin_error(other) / self._ruin_error(self.fine)
        coarse = self.coarse.mean_value()
        miss = self.misses.essential * self.tol * self.start_size
        return abs(other.mean_value() - coarse) / (max(miss, self.uncut_gap) + TINY)

    # The errors that a solution reports.

    @property
    def error(self) -> float:
        return float(self.value_errors(self.floor).max())

    @property
    def hedge_error(self) -> float:
        return float(self.hedge_gaps[self._no_jump_in_hedge].max(initial=0.0))

    @property
    def start_value(self) -> float:
        return float(self.values[_START])

    @property
    def start_size(self) -> float:
        """What the error at the start is measured against."""
        return max(abs(self.start_value), self.floor)

    @cached_property
    def start_gap(self) -> float:
        """The absolute error of the value at the start.

        The two levels may cross there by chance. So the gaps elsewhere in its element count too, as
        far as they should be left on the finer level.
        """
        edges = self.fine.scheme.layout.x.edges
        element = np.searchsorted(edges, self._x, side="right")
        size = self.start_size
        beside = self.value_errors(size)[element == element[-1], -1, 0]
        return float(max(self.value_gaps[_START], size * beside.max() / GAIN))

    @property
    def uncut_gap(self) -> float:
        """The gap in the mean value at the start. It shows even where W is cut off at 0."""
        return abs(self.fine.mean_value() - self.coarse.mean_value())

    @cached_property
    def floor(self) -> float:
        """The least size against which a value is measured."""
        scales = self._survey.scales
        floor = _SMALL_VALUE * self._usual_size
        if scales.centre != self._model.x_crit:
            # That centre may be far dearer than the start, and must not hide errors there.
            floor = _SMALL_VALUE * max(abs(self.start_value), floor)
        if self.values.min() < -floor and self.values.max() > floor:
            # A value that passes through 0 has no relative error there. Its size nearby serves.
            beside = np.abs(self._x - self._model.x0) <= scales.length / 4
            floor = max(np.abs(self.values[beside, -1]).max(), floor)
        return float(floor)

    # The misses.

    @cached_property
    def misses(self) -> Misses:
        essential = max(self.essential_misses.values())

        x, y, t = self.states
        nearby = np.abs(x - self._model.x0) <= self._survey.scales.length
        nearby &= np.abs(y - self._model.y0) <= _NEARBY_PRICE
        nearby &= t == 0
        likely = max(essential, self._reached.max(), self._everywhere[nearby].max())

        # Over the whole range, a flat cost is no excuse for the hedge.
        in_hedge = self.scaled_hedge_gaps[self._no_jump_in_hedge].max(initial=0.0)
        anywhere = max(likely, self._everywhere.max(), in_hedge / (LOOSER * self.tol))
        return Misses(essential, likely, anywhere)

    @cached_property
    def essential_misses(self) -> dict[str, float]:
        """The miss in each thing that must meet the tolerance, under its name in a message."""
        size = self.start_size
        weights = self._weights
        by_date = (weights * self._reached).sum(axis=(0, 1)) / (weights.sum(axis=(0, 1)) + TINY)
        misses = {
            "the value at the start": self.start_gap / (size * self.tol),
            "the hedge at the start": self._first_hedge_error() / (LOOSER * self.tol),
            "the states that the insurer goes on to reach": by_date.max() / LOOSER,
            "the range that was named": self._everywhere[self._named()].max(initial=0.0),
        }
        if self._survey.equations.closes and max(misses.values()) <= 1:  # this costs a forward pass
            misses[RUIN] = self._ruin_error(self.fine) / ruin_tolerance(self.tol)
        return misses

    @property
    def gross_error(self) -> float:
        """The largest gap at a state that matters, relative to the usual size of the value."""
        errors = self._weights * self.value_gaps / (np.abs(self.values) + self._usual_size)
        return float(max(errors.max(), self.value_errors(self.floor)[_START]))

    def rough_elements(self) -> Array:
        """The middles of the elements that matter, and on which W is too far from a polynomial.

        The top coefficient on the finer level is about the error of the coarser one.
        """
        scheme = self.fine.scheme
        axis = scheme.layout.x
        left, right = axis.edges[:-1], axis.edges[1:]
        middles = (left + right) / 2
        early = scheme.times <= LAST_DATE * self._model.horizon
        mean_prices, _ = self._survey.price_law(scheme.times[early])
        at_prices = scheme.layout.y.interpolation(mean_prices)
        w = np.einsum("ty,tyx->tx", at_prices, self.fine.solved.values[early])

        size = self.start_size
        tails = self._judge.tail(middles, scheme.times[early])
        floors = size / np.clip(tails / _CENTRAL, _NO_WEIGHT, 1.0)
        if self._survey.named_x:
            low, high = self._survey.named_x
            floors[:, (right > low) & (left < high)] = _SMALL_VALUE * size
        means = axis.by_element(np.abs(w) * axis.masses) / (right - left)
        errors = axis.last_coefficients(w) / np.maximum(means, floors)
        misses = errors.max(axis=0) / self.tol
        # Where the hedge jumps, W may be close enough while the chance of ruin is not.
        least = 0.0 if self.essential_misses.get(RUIN, 0.0) > 1 else _ROUGH
        return middles[misses > max(least, _AMONG_THE_WORST * misses.max())]

    # Details.

    @cached_property
    def _usual_size(self) -> float:
        """The larger of the values at the start and at the probe just under the centre."""
        return float(np.abs(self.values[-2:, -1, 0]).max() + TINY)

    @cached_property
    def _everywhere(self) -> Array:
        """The miss at each probe, against the value there."""
        return self._misses_above(self.floor)

    @cached_property
    def _weights(self) -> Array:
        """How much each probe matters, from 0 to 1."""
        if self._everywhere.max() <= 1:  # the law costs a forward pass, and would change nothing
            return np.ones(self.values.shape)
        return np.minimum(self._judge.centrality(*self._axes) / _CENTRAL, 1.0)

    @cached_property
    def _reached(self) -> Array:
        """The miss at each probe, as far as it moves the value at the start."""
        if self._everywhere.max() <= 1:
            return self._everywhere
        size = self.start_size
        return self._misses_above(size / np.maximum(self._weights, _NO_WEIGHT))

    def _misses_above(self, floor: Array | float) -> Array:
        """The miss in the value or in the hedge, whichever is larger."""
        return np.maximum(self.value_errors(floor), self.hedge_errors(floor, self.tol)) / self.tol

    def _first_hedge_error(self) -> float:
        """The hedge at the start is what users quote, so only a far flatter cost excuses it."""
        gap = float(self.scaled_hedge_gaps[_START])
        if gap <= LOOSER * self.tol:
            return gap
        # The cost of the gap is quadratic in it, so dividing by the gap leaves the cost's slope.
        cost = float(self.hedge_errors(self.floor, self.tol)[_START])
        return min(gap, LOOSER * cost / gap)

    def _ruin_error(self, level: Approximation) -> float:
        """The relative difference between the chances of ruin on ``level`` and the coarser one."""
        ours = level.ruin_probability(self._model.horizon)
        theirs = self.coarse.ruin_probability(self._model.horizon)
        return abs(ours - theirs) / max(ours, SMALL_CHANCE)

    @cached_property
    def _no_jump_in_hedge(self) -> np.ndarray:
        """All probes, but those where the hedge jumps and the levels fall on different sides."""
        order = np.argsort(self._x)
        jumps = np.abs(np.diff(self.hedges[order], axis=0)) > _ANOTHER_CHOICE
        beside_jump = np.zeros(self.hedges.shape, bool)
        beside_jump[order[1:]] = jumps
        beside_jump[order[:-1]] |= jumps
        return ~beside_jump | (self.scaled_hedge_gaps <= _ANOTHER_CHOICE)

    def _named(self) -> np.ndarray:
        """The probes that the user has named. One axis's range holds where the other is usual."""
        ranges = self._survey.named_x, self._survey.named_y
        named = np.full(self.values.shape, any(ranges))
        for axis, ends in enumerate(ranges):
            if ends:
                named &= (ends[0] <= self.states[axis]) & (self.states[axis] <= ends[1])
            else:
                named &= (self._weights >= 1).any((1 - axis, 2), keepdims=True)
        return named


def _probes(level: Approximation) -> tuple[Array, Array, Array]:
    """States [x, y, t] that cover the range. The initial state comes last in x and in y."""
    survey = level.survey
    model = level.model
    barrier = survey.equations.barrier
    edges = surplus_axis(survey, 0, level.scheme.layout.hints).edges
    x = edges[:-1, None] + np.diff(edges)[:, None] * _IN_ELEMENT
    x = np.append(x, survey.named_x or ())
    x = np.unique(np.clip(x, *survey.x_range))
    # The usual size of the value is read just under the centre, unless the firm is closed there.
    under = survey.scales.centre - survey.scales.length / 10
    if under <= barrier:
        under = model.x0
    x = np.append(x[x > barrier], [under, model.x0])
    y = np.hstack([np.linspace(*survey.y_range, 8), survey.y.sharp, survey.named_y or (), model.y0])
    return x[:, None, None], y[:, None], model.horizon * _IN_HORIZON
