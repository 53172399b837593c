"""What the default solver returns: its finest level, and the one that measures its error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import TINY, Array, Interval, expand, scalar_or_array, within
from .._support.errors import real, warn_caller
from .._support.quadrature import Rule
from .._support.threads import serial_blas
from ..common.industry import Industry
from ..common.meanfield import Loop, named
from ..common.plotting import plot
from .approximation import Approximation
from .comparison import LAST_DATE, LOOSER, SMALL_CHANCE, Difference, ruin_tolerance
from .curves import Curves, exchange_dates

#: The mean of a user's function warns if it is in doubt by this share of its largest size.
_ROUGH_MEAN = 0.01


@dataclass(frozen=True)
class Pair:
    """One insurer at the finest level and at the one below, with what was measured of the error."""

    fine: Approximation
    coarse: Approximation
    tol: float = math.inf
    error: float = math.inf
    hedge_error: float = math.inf
    #: The absolute error of the value at the start.
    start_gap: float = math.inf
    #: The least size against which a value is measured.
    floor: float = 0.0
    shortcoming: str = ""
    #: Whether some state misses ``tol`` and no warning has said so. Each reading is then checked.
    watched: bool = False

    def coarser(self) -> "Pair":
        return Pair(self.coarse, self.coarse)

    def warn_of_gap(self, what: str, gaps: ArrayLike, allowed: float) -> None:
        """Warn if the levels differ by more than is ``allowed``, unless the solve has warned."""
        largest = np.abs(gaps).max(initial=0.0)
        if largest > allowed and not self.shortcoming:
            warn_caller(f"{what} has an estimated error of {largest:.1e}; try a smaller tol")


@dataclass(frozen=True)
class Game:
    """Each type of insurer in an equilibrium, and the loop that found it."""

    pairs: Sequence[Pair]
    shares: Sequence[float]
    loop: Loop
    residuals: Sequence[float]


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
        Estimated relative error of the value at the start: at ``x0``, ``y0`` and t = 0. It is
        relative to that value itself, however small the value is.
    error
        Estimated relative error of the value: the largest over those ranges and the first nine
        tenths of the horizon. Values below a thousandth of the value just under ``x_crit``
        are measured against that thousandth; values that change sign, against their usual size.
    hedge_error
        Estimated absolute error of the hedge, over the same states, except right beside a
        surplus at which the hedge jumps.
    shortcoming
        The warning that the tolerance was missed where it matters; empty if it was met.
    """

    def __init__(self, pair: Pair) -> None:
        # These two are for the library's own use.
        self.pair = pair
        self.survey = pair.fine.survey

        self.model = pair.fine.model
        self.x_range = self.survey.x_range
        self.y_range = self.survey.y_range
        self.error = pair.error
        self.hedge_error = pair.hedge_error
        self.shortcoming = pair.shortcoming

    @property
    def start_error(self) -> float:
        value = self._at(self.model.x0, self.model.y0, 0.0).values
        return self.pair.start_gap / (abs(float(value)) + TINY)

    def __repr__(self) -> str:
        x, y = self.model.x0, self.model.y0
        start = self._at(x, y, 0.0)
        return (
            f"{type(self).__name__} of {self.model}: V = {start.values:.5g} and hedge = "
            f"{start.hedges:.4f} at x = {x:g}, y = {y:g}; relative error {self.start_error:.0e} "
            f"there, and up to {self.error:.0e} elsewhere"
        )

    def value(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The least expected discounted cost from surplus x and log cost y at time t.

        At or below a ruin level it is the cost at ruin.
        """
        found = self._at(x, y, t)
        if self.pair.watched:
            self._warn_if_above(self.pair.tol, found.value_errors(self.pair.floor), "value", found)
        return scalar_or_array(found.values)

    def hedge(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The optimal hedge at surplus x and log cost y at time t; 0 for a closed firm."""
        found = self._at(x, y, t)
        if self.pair.watched:
            tol = self.pair.tol
            size = max(self.pair.floor, abs(self.pair.fine.mean_value()))
            doubtful = found.hedge_errors(size, tol) > tol
            self._warn_if_above(LOOSER * tol, doubtful * found.hedge_gaps, "hedge", found)
        return scalar_or_array(found.hedges)

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean at time t of ``model.aggregates(...)[name]`` among insurers with this hedge.

        In this and every other mean, a closed firm counts as 0.
        """
        return self.pair.fine.read(named(self.pair.fine.means, name), t)

    def weak_moment(self, t: ArrayLike) -> Any:
        """M_S(t): the mean of (x_crit - X)_+ among insurers who follow this hedge."""
        return self.pair.fine.mean_of(lambda x, y, u: self.model.shortfall(x), t)

    def ruin_probability(self, t: ArrayLike) -> Any:
        """The chance that the firm has been closed by time t; 0 without a ``ruin_level``.

        At the horizon its relative error is held to 30 ``tol``, or to 1% + ``tol`` if that is less.
        An earlier date that misses by more than ten times as much gives a warning.
        """
        pair = self.pair
        chances = pair.fine.ruin_probability(t)
        size = max(pair.fine.ruin_probability(self.model.horizon), SMALL_CHANCE)
        allowed = LOOSER * ruin_tolerance(pair.tol) * size
        pair.warn_of_gap("the chance of ruin", chances - pair.coarse.ruin_probability(t), allowed)
        return chances

    def exposure(self, t: ArrayLike, p: float = 2) -> Any:
        """A_p(t): the mean rate at which the p-th powers of retained losses accrue."""
        level = self.pair.fine
        layout = level.scheme.layout
        equations = self.survey.equations
        order = real("p", p, above=0.0) * equations.loss_power
        if math.isinf(equations.jumps.moment(max(order, 1e-6))):  # a capped loss has the order 0
            raise ValueError(f"the exposure of order p = {p:g} is infinite for {self.model}")
        z, rates = equations.jumps.rule(layout.loss_step / 2, order, self.survey.z.all)
        _, y, u = (axis[..., None] for axis in level.scheme.hamiltonian.states)
        shifts = [equations.log_scarcity(level.crowd_at(date)) for date in level.dates]
        accruing = {
            shift: expand(equations.loss(y + shift, z, u), y, z, u) ** p @ rates
            for shift in set(shifts)
        }
        per_arrival = level.mean(np.array([accruing[shift] for shift in shifts]))

        def in_season(t: Array) -> Array:
            return per_arrival(t) * equations.arrival_factor(layout.calendar.inside(t))

        return level.read(in_season, t)

    def expenditure(self, t: ArrayLike) -> Any:
        """The mean rate of spending on the hedge at time t."""
        return self.pair.fine.mean_of(lambda x, y, u: self.model.hedging_cost(u), t)

    def plot(self, t: float = 0.0, x_range: Interval | None = None) -> Any:
        """Draw the hedge and the value against surplus at time t, and return the figure.

        It shows three prices, and by default the surpluses around the start. It needs matplotlib.
        """
        return plot(self.unwatched(), t, x_range)

    def unwatched(self) -> Self:
        """The same solution without warnings, for a table or a picture that needs few digits."""
        return self.derived(lambda pair: replace(pair, watched=False))

    def derived(self, change: Callable[[Pair], Pair]) -> Self:
        """A result like this one, with ``change`` applied to the pair of each type of insurer."""
        return type(self)(change(self.pair))

    def _at(self, x: ArrayLike, y: ArrayLike, t: ArrayLike) -> Difference:
        x = within("x", x, self.x_range, "solve again with a wider x_range=(low, high)")
        y = within("y", y, self.y_range, "solve again with a wider y_range=(low, high)")
        t = within("t", t, (0.0, self.model.horizon))
        return Difference(self.pair.fine, self.pair.coarse, np.broadcast_arrays(x, y, t))

    def _warn_if_above(self, limit: float, errors: Array, what: str, found: Difference) -> None:
        errors = np.where(found.states[2] <= LAST_DATE * self.model.horizon, errors, 0.0)
        if errors.max(initial=0.0) > limit:
            x, y, t = (axis.flat[errors.argmax()] for axis in found.states)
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

    def __init__(self, game: Game, own: int) -> None:
        super().__init__(game.pairs[own])
        self.game = game  # for the library's own use
        self._own = own
        self.share = game.shares[own]
        self.residuals = tuple(game.residuals)
        self.iterations = len(game.residuals)

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}; {self.iterations} iterations, "
            f"exploitability {self.exploitability:.0e}"
        )

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean at time t of ``model.aggregates(...)[name]``, over the whole industry."""
        types = zip(self.game.shares, self.game.pairs, strict=True)
        return sum(share * Solution(pair).mean(name, t) for share, pair in types)

    @cached_property
    def exploitability(self) -> float:
        """What one insurer would save by deviating, averaged over the initial law."""
        level = self.pair.fine
        calendar = level.scheme.layout.calendar
        dates = exchange_dates(calendar)
        crowd = Curves(calendar, dates, {name: self.mean(name, dates) for name in level.means})
        with serial_blas():
            following = level.scheme.backward(crowd, level.solved)
            best = level.scheme.backward(crowd)
        return abs(float((level.initial * (following.values[0] - best.values[0])).sum()))

    def derived(self, change: Callable[[Pair], Pair]) -> Self:
        pairs = list(map(change, self.game.pairs))
        return type(self)(replace(self.game, pairs=pairs), self._own)


def time_rule(solution: Solution) -> Rule:
    """Dates and weights that integrate any mean of ``solution`` over the horizon."""
    return solution.pair.fine.scheme.layout.calendar.graded_rule()


def mean_value(solution: Solution) -> float:
    """The value at t = 0, averaged over the initial law."""
    return solution.pair.fine.mean_value()


def expected(solution: Solution, function: Callable[..., Any], t: ArrayLike) -> Any:
    """The mean of ``function(x, y, u)`` at time t, among insurers who follow ``solution``.

    It is as accurate as the solution if the function is smooth wherever the model is. A step of its
    own is resolved poorly, and gives a warning if the two finest levels then differ by over 1%.
    """
    pair = solution.pair
    table = function(*pair.fine.scheme.hamiltonian.states)
    means = pair.fine.read(pair.fine.mean(table), t)
    size = pair.fine.mean(np.abs(table))(pair.fine.dates).max()
    allowed = max(_ROUGH_MEAN, LOOSER * pair.tol) * size
    pair.warn_of_gap("this mean", means - pair.coarse.mean_of(function, t), allowed)
    return means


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
        return result.derived(Pair.coarser)

    return abs(statistic(*solutions) - statistic(*map(coarser, solutions)))
