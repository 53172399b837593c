"""What the default solver returns: its finest level, and the one that measures its error."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array, Interval, expand, scalar_or_array, within
from .._support.errors import real, warn_caller
from .._support.quadrature import Rule
from .._support.threads import serial_blas
from ..common.industry import Industry
from ..common.meanfield import named
from ..common.plotting import plot
from ..model import Model
from .approximation import Approximation
from .comparison import (
    LAST_DATE,
    LOOSER,
    SMALL_CHANCE,
    Sample,
    hedge_errors,
    ruin_tolerance,
    value_errors,
)
from .curves import Curves, exchange_dates

#: The mean of a user's function warns if it is in doubt by this share of its largest size.
_ROUGH_MEAN = 0.01


class Accuracy(NamedTuple):
    """What was measured of a solution's error."""

    error: float = math.inf
    hedge_error: float = math.inf
    shortcoming: str = ""
    tol: float = math.inf
    #: Whether some state misses ``tol`` and no warning has said so. Each reading is then checked.
    watched: bool = False
    #: The least size against which a value is measured.
    floor: float = 0.0
    #: The relative error of the value at the start.
    start: float = math.inf


class Pair(NamedTuple):
    """One insurer at the finest level, and at the one below."""

    fine: Approximation
    coarse: Approximation

    def coarser(self) -> "Pair":
        return Pair(self.coarse, self.coarse)

    def for_model(self, model: Model) -> "Pair":
        return Pair(*(Approximation(level.scheme, level.solved, model) for level in self))


class Solution:
    """The value and the optimal hedge of the unbounded model.

    The tolerance is held at the start and in any range that was named, and also, if that takes
    little work, at the other states that the insurer reaches. Reading a state that misses it,
    before the last tenth of the horizon, gives a warning.

    Attributes
    ----------
    model
        The model that was solved.
    x_range, y_range
        Where the solution may be read. Outside, it raises.
    start_error
        Estimated relative error of the value at the start: at ``x0``, ``y0`` and t = 0.
    error
        Estimated relative error of the value: the largest over those ranges and the first nine
        tenths of the horizon. Values below a thousandth of the value just under ``x_crit``
        are measured against that thousandth; values that change sign, against their usual size.
    hedge_error
        Estimated absolute error of the hedge, over the same states, except right beside a
        surplus at which the hedge jumps.
    shortcoming
        Why the tolerance was missed where it matters; empty if it was met.
    """

    def __init__(self, pair: Pair, accuracy: Accuracy) -> None:
        self._pair, self._level, self._accuracy = pair, pair.fine, accuracy
        self._survey, self._calendar = pair.fine.survey, pair.fine.scheme.layout.calendar
        self.model = pair.fine.model
        self.x_range, self.y_range = self._survey.x_range, self._survey.y_range
        self.error, self.hedge_error, self.shortcoming = accuracy[:3]
        self.start_error = accuracy.start
        self.survey = self._survey

    def __repr__(self) -> str:
        x, y = self.model.x0, self.model.y0
        start = self._states(x, y, 0.0)
        value, hedge = self._level.value(*start), self._level.hedge(*start)
        errors = f"{self.error:.0e}"
        if self._accuracy.watched and self.error > self._accuracy.tol:
            errors = f"{self._accuracy.start:.0e} there, and up to {errors} elsewhere"
        return (
            f"{type(self).__name__} of {self.model}: V = {value:.5g} and hedge = "
            f"{hedge:.4f} at x = {x:g}, y = {y:g}; relative error {errors}"
        )

    def value(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The least expected discounted cost from surplus x and log cost y at time t.

        At or below a ruin level it is the cost at ruin.
        """
        fine, coarse = (Sample(level, self._states(x, y, t)) for level in self._pair)
        if self._accuracy.watched:
            errors = value_errors(fine, coarse, self._accuracy.floor)
            self._warn_if_above(self._accuracy.tol, errors, "value", fine.states)
        return scalar_or_array(fine.values)

    def hedge(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The optimal hedge at surplus x and log cost y at time t; 0 for a closed firm."""
        fine, coarse = (Sample(level, self._states(x, y, t)) for level in self._pair)
        if self._accuracy.watched:
            tol, size = self._accuracy.tol, max(self._accuracy.floor, abs(self._level.mean_value()))
            doubtful = hedge_errors(fine, coarse, size, tol) > tol
            errors = np.where(doubtful, np.abs(fine.hedges - coarse.hedges), 0.0)
            self._warn_if_above(LOOSER * tol, errors, "hedge", fine.states)
        return scalar_or_array(fine.hedges)

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean at time t of ``model.aggregates(...)[name]`` among insurers with this hedge.

        In this and every other mean, a closed firm counts as 0.
        """
        return self._read(named(self._level.means, name), t)

    def weak_moment(self, t: ArrayLike) -> Any:
        """M_S(t): the mean of (x_crit - X)_+ among insurers who follow this hedge."""
        return self._read(_mean_of(self._level, lambda x, y, u: self.model.shortfall(x)), t)

    def ruin_probability(self, t: ArrayLike) -> Any:
        """The chance that the firm has been closed by time t; 0 without a ``ruin_level``.

        At the horizon its relative error is held to 30 ``tol``, or to 1% + ``tol`` if that is less.
        An earlier date that misses by more than ten times as much gives a warning.
        """
        fine, coarse = (self._read(level.ruin_probability, t) for level in self._pair)
        size = max(float(self._level.ruin_probability(self.model.horizon)), SMALL_CHANCE)
        allowed = LOOSER * ruin_tolerance(self._accuracy.tol) * size
        self._warn_of_gap("the chance of ruin", fine - coarse, allowed)
        return fine

    def exposure(self, t: ArrayLike, p: float = 2) -> Any:
        """A_p(t): the mean rate at which the p-th powers of retained losses accrue."""
        level, equations, layout = self._level, self._survey.equations, self._level.scheme.layout
        order = real("p", p, above=0.0) * equations.loss_power
        if math.isinf(equations.jumps.moment(max(order, 1e-6))):  # a capped loss has the order 0
            raise ValueError(f"the exposure of order p = {p:g} is infinite for {self.model}")
        z, rates = equations.jumps.rule(layout.loss_step / 2, order, self._survey.z.all)
        _, y, u = (axis[..., None] for axis in level.scheme.hamiltonian.states)
        shifts = [equations.log_scarcity(level.crowd_at(date)) for date in level.dates]
        accruing = {
            shift: expand(equations.loss(y + shift, z, u), y, z, u) ** p @ rates
            for shift in set(shifts)
        }
        per_arrival = level.mean(np.array([accruing[shift] for shift in shifts]))

        def in_season(t: Array) -> Array:
            return per_arrival(t) * equations.arrival_factor(self._calendar.inside(t))

        return self._read(in_season, t)

    def expenditure(self, t: ArrayLike) -> Any:
        """The mean rate of spending on the hedge at time t."""
        return self._read(_mean_of(self._level, lambda x, y, u: self.model.hedging_cost(u)), t)

    def plot(self, t: float = 0.0, x_range: Interval | None = None) -> Any:
        """Draw the hedge and the value against surplus at time t, and return the figure.

        It shows three prices, and by default the surpluses around the start. It needs matplotlib.
        """
        return plot(self._unwatched(), t, x_range)

    def _unwatched(self) -> "Solution":
        """The same solution without warnings, for a table or a picture that needs few digits."""
        return Solution(self._pair, self._accuracy._replace(watched=False))

    unwatched = _unwatched

    def _coarser(self) -> "Solution":
        return Solution(self._pair.coarser(), Accuracy())

    def _for_model(self, model: Model) -> "Solution":
        return Solution(self._pair.for_model(model), self._accuracy)

    def _states(self, x: ArrayLike, y: ArrayLike, t: ArrayLike) -> tuple[Array, ...]:
        x = within("x", x, self.x_range, "solve again with a wider x_range=(low, high)")
        y = within("y", y, self.y_range, "solve again with a wider y_range=(low, high)")
        return tuple(np.broadcast_arrays(x, y, within("t", t, (0.0, self.model.horizon))))

    def _read(self, curve: Callable[[Array], Array], t: ArrayLike) -> Any:
        return scalar_or_array(curve(within("t", t, (0.0, self.model.horizon))))

    def _warn_of_gap(self, what: str, gaps: ArrayLike, allowed: float) -> None:
        largest = np.abs(gaps).max(initial=0.0)
        if largest > allowed and not self.shortcoming:
            warn_caller(f"{what} has an estimated error of {largest:.1e}; try a smaller tol")

    def _warn_if_above(
        self, limit: float, errors: Array, what: str, states: Sequence[Array]
    ) -> None:
        errors = np.where(states[2] <= LAST_DATE * self.model.horizon, errors, 0.0)
        if errors.max(initial=0.0) > limit:
            x, y, t = (axis.flat[errors.argmax()] for axis in states)
            warn_caller(
                f"the {what} at x = {x:.3g}, y = {y:.2g}, t = {t:.3g} has an estimated error of "
                f"{errors.max():.1e}, where {limit:.0e} was asked for. It hardly moves the cost "
                "from the start; to refine it, name it in x_range and y_range"
            )


class Equilibrium(Solution):
    """A mean field equilibrium of the unbounded model; its value includes the coupling.

    Attributes
    ----------
    iterations
        Best responses computed, over all levels of resolution.
    residuals
        For each of them, the largest change in a mean, relative to that mean's largest value.
    share
        The share of this type of insurer in the industry.
    """

    def __init__(
        self,
        types: Sequence[Pair],
        shares: Sequence[float],
        own: int,
        accuracy: Accuracy,
        residuals: Sequence[float],
    ) -> None:
        super().__init__(types[own], accuracy)
        self._types, self._shares, self._own, self.share = types, shares, own, shares[own]
        self.iterations, self.residuals = len(residuals), tuple(residuals)

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}; {self.iterations} iterations, "
            f"exploitability {self.exploitability:.0e}"
        )

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean at time t of ``model.aggregates(...)[name]``, over the whole industry."""
        types = zip(self._shares, self._types, strict=True)
        return sum(share * self._read(named(kind.fine.means, name), t) for share, kind in types)

    @cached_property
    def exploitability(self) -> float:
        """What one insurer would save by deviating, averaged over the initial law."""
        level, dates = self._level, exchange_dates(self._calendar)
        means = {name: self.mean(name, dates) for name in level.means}
        crowd = Curves(self._calendar, dates, means)
        with serial_blas():
            following = level.scheme.backward(crowd, level.solved)
            best = level.scheme.backward(crowd)
        return abs(float((level.initial * (following.values[0] - best.values[0])).sum()))

    def _coarser(self) -> "Equilibrium":
        types = [kind.coarser() for kind in self._types]
        return Equilibrium(types, self._shares, self._own, Accuracy(), self.residuals)

    def _for_model(self, model: Model) -> "Equilibrium":
        types = [kind.for_model(model) if kind is self._pair else kind for kind in self._types]
        return Equilibrium(types, self._shares, self._own, self._accuracy, self.residuals)


def finest(solution: Solution) -> Approximation:
    """The level that ``solution`` reads, with its survey and layout: for the library's own use."""
    return solution._level


def size_and_error(solution: Solution) -> tuple[float, float]:
    """The size of the value at the start, and its absolute error.

    A value that cannot be told from 0 takes the size against which small values are measured.
    """
    accuracy, size = solution._accuracy, abs(mean_value(solution))
    error = max(accuracy.start * max(size, accuracy.floor), numerical_error(mean_value, solution))
    return size if size > LOOSER * error else max(size, accuracy.floor), error


def time_rule(solution: Solution) -> Rule:
    """Dates and weights that integrate any mean of ``solution`` over the horizon."""
    return solution._calendar.graded_rule()


def mean_value(solution: Solution) -> float:
    """The value at t = 0, averaged over the initial law."""
    return solution._level.mean_value()


def expected(solution: Solution, function: Callable[..., Any], t: ArrayLike) -> Any:
    """The mean of ``function(x, y, u)`` at time t, among insurers who follow ``solution``.

    It is as accurate as the solution if the function is smooth wherever the model is. A step of its
    own is resolved poorly, and gives a warning if the two finest levels then differ by over 1%.
    """
    fine, coarse = solution._pair
    table = function(*fine.scheme.hamiltonian.states)
    means = solution._read(fine.mean(table), t)
    rough = solution._read(_mean_of(coarse, function), t)
    size = float(fine.mean(np.abs(table))(fine.dates).max())
    allowed = max(_ROUGH_MEAN, LOOSER * solution._accuracy.tol) * size
    solution._warn_of_gap("this mean", means - rough, allowed)
    return means


def _mean_of(level: Approximation, function: Callable[..., Any]) -> Callable[[Array], Array]:
    return level.mean(function(*level.scheme.hamiltonian.states))


def numerical_error(statistic: Callable[..., Any], *solutions: Any) -> Any:
    """How far ``statistic(*solutions)`` moves when each is replaced by its coarser level.

    Errors that two solutions share cancel here as they do in the statistic, so this is the right
    error bar for a small difference between large numbers. An industry counts as a solution.
    """

    def coarser(result: Any) -> Any:
        if isinstance(result, Industry):
            return Industry([coarser(kind) for kind in result], result.shares)
        if not isinstance(result, Solution):
            raise ValueError(f"only the default solver's results have an error, not {result!r}")
        return result._coarser()

    return abs(statistic(*solutions) - statistic(*map(coarser, solutions)))
