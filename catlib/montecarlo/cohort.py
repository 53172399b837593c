"""A cohort of paths, moved by the paper's step::

    X <- X + (drift + income) dt + volatility dB - the sum of the losses of the step's events
    Y <- an exact draw from its transition law + what is left of those events' price jumps

The hedge is held over a step, and the coefficients and losses are read at its start. Costs are
summed by the trapezoid rule. Between two dates the surplus is a Brownian bridge, which gives the
chance that it touched ``x_crit`` unseen.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import TINY, Array, Interval, expand
from ..common.policy import Feedback
from ..model import Means
from ..model.survey import Survey
from .closure import Ruin, find_ruin
from .lookup import Integrals
from .loops import Loops
from .losses import Losses
from .shocks import Shock, Shocks
from .timetable import Timetable


class Rules(NamedTuple):
    """What a path follows."""

    survey: Survey
    timetable: Timetable
    losses: Losses
    #: The industry's means at each date, or None at each.
    means: list[Any]
    feedback: Feedback
    rates: Integrals
    #: The ranges of x and y in which the policy was solved, if it was.
    ranges: list[Interval]
    loops: Loops

    def log_scarcity(self, n: int) -> float:
        return self.survey.equations.log_scarcity(self.means[n])


class Cohort:
    """Paths in the states ``x`` and ``y``, which begin at the initial law's normals ``start``.

    At each date they :meth:`decide`, :meth:`pay`, learn the :meth:`price` and :meth:`move`.
    ``safe`` is the chance of never having touched ``x_crit``, and ``outside`` the share of dates
    beyond the policy's range. A path that is no longer ``open`` keeps its state at closure.
    """

    def __init__(self, rules: Rules, start: Array) -> None:
        model = self._model = rules.survey.model
        self._rules, self._equations = rules, rules.survey.equations
        self.x, self.y = model.x0 + model.x0_sd * start[0], model.y0 + model.y0_sd * start[1]
        #: The hedge, the one held over the step before, and the yearly cost of the first. Each has
        #: one entry only, for as long as all paths agree.
        self.u = self._held = self._spending = np.zeros(1)
        #: The log price of losses, y + log P, and the integrals of ``Losses.rates`` at it.
        self.paid = self.y
        self._integrals: Sequence[Array] = ()
        self.totals = np.zeros((5, self.x.size))
        self.cost, self.expenditure, self.exposure, self.safe, self.outside = self.totals
        self.safe += self.x >= model.x_crit
        #: Whether each firm is open; a plain True if none can close, which saves a product.
        self.open: Any = True
        if self._equations.closes:
            self.open = self.x > self._equations.barrier
            self.cost += ~self.open * self._equations.cost_at_ruin(self.x, self.y)

    def march(self, shocks: Shocks) -> Iterator[None]:
        """Run to the horizon under the industry's means, with a pause after each decision."""
        rules, steps = self._rules, iter(shocks)
        for n, means in enumerate(rules.means):
            self.decide(n)
            yield
            self.pay(n, means)
            if n < rules.timetable.steps:
                self.price(rules.log_scarcity(n))
                self.move(n, next(steps))

    def decide(self, n: int) -> None:
        """Choose the hedge ``u`` at date n."""
        rules, x, y = self._rules, self.x, self.y
        x.flags.writeable = y.flags.writeable = bool(rules.ranges)  # a user's policy only reads
        if self._equations.closes:
            x = np.maximum(x, self._equations.barrier)
        self._held, self.u = self.u, rules.feedback(x, y, float(rules.timetable.dates[n]))
        if not any(self.u.strides):  # one hedge for all, so one evaluation of what it implies
            self.u = self.u[:1]
        self._spending = np.asarray(self._model.hedging_cost(self.u))
        for state, (low, high) in zip((x, y), rules.ranges, strict=False):
            if state.min() < low or state.max() > high:
                self.outside[(state < low) | (state > high)] += 1 / rules.timetable.dates.size

    def pay(self, n: int, means: Means | None) -> None:
        """Add the discounted cost of date n."""
        self.expenditure += self._if_open(self._rules.timetable.held[n] * self._spending)
        self.cost += self._if_open(self.charge(n, means))

    def charge(self, n: int, means: Means | None, paths: slice = slice(None)) -> Array:
        """The discounted cost of date n to each of these ``paths``, if it is open.

        The hedge's own cost is constant over a step, so it is taken out of the trapezoid rule.
        """
        timetable, running = self._rules.timetable, self._equations.running
        state = self.x, self.y, self.u, self._spending, self._held
        x, y, u, spending, held = (values[paths] if values.size > 1 else values for values in state)
        t, weight, earlier = timetable.dates[n], timetable.after[n], None
        if timetable.is_break[n]:  # the step before ends under its own cost and its own hedge
            earlier = running(t - 2 * timetable.calendar.hair, x, y, held, means)
            earlier = timetable.before[n] * (earlier - self._model.hedging_cost(held))
        else:
            weight += timetable.before[n]
        cost = weight * running(t, x, y, u, means) + (timetable.held[n] - weight) * spending
        if n == timetable.steps:
            cost = cost + timetable.discounts[n] * self._equations.terminal(x, y, means)
        return cost if earlier is None else cost + earlier

    def price(self, log_scarcity: Array | float) -> None:
        """Find the log price ``paid`` for losses, and the integrals of the loss at that price."""
        self.paid = self.y + log_scarcity if np.any(log_scarcity) else self.y
        self._integrals = self._rules.rates(self.paid, self.u)

    def move(self, n: int, shock: Shock) -> None:
        """Take the step after date n."""
        equations, timetable = self._equations, self._rules.timetable
        x, y, u, hit = self.x, self.y, self.u, shock.hit
        dt, factor, x_crit = timetable.lengths[n], timetable.factors[n], self._model.x_crit
        self.exposure += self._if_open(dt * factor * self._integrals[1])

        # First the continuous motion, from x and y to self.x and self.y.
        self.y, loading = self._next_prices(dt, factor, shock)
        variance = equations.volatility(x, y, u) ** 2 * dt
        variance, noise = self._with_small_marks(variance, dt, factor, loading, shock)
        drift, income = equations.drift(x, y, u), self._income(factor)
        self.x = self._rules.loops.advance(x, drift, income, dt, variance, noise, x_crit, self.safe)

        # Then the losses. Ruin depends on when they fall, and so needs the two kept apart.
        losses, ruin = self._losses(shock), None
        if equations.closes:
            ruin = find_ruin(equations.barrier, x, self.x - x, expand(variance, x), shock, losses)
        np.subtract.at(self.x, hit, losses)
        if ruin is not None:
            self._close(n, x, y, ruin)
        self.safe[hit] *= self.x[hit] >= x_crit

    def _income(self, factor: float) -> Array:
        """The yearly income against losses, in a step with this arrival factor."""
        income = self._integrals[0]
        if not self._equations.seasonal:
            return income
        steady = self._equations.net_income(self.paid, self.u, 0.0, 1.0)  # a fixed premium
        return factor * income + (self._rules.survey.mean_factor - factor) * steady

    def _with_small_marks(
        self, variance: Array, dt: float, factor: float, loading: float, shock: Shock
    ) -> tuple[Array, Array]:
        """The step's variance in X and its normal, with any marks that are too many to draw.

        Those diffuse, and a part of them moves with the price.
        """
        if len(self._integrals) == 2:
            return variance, shock.normals[0]
        _, _, small_variance, covariance = self._integrals
        variance = variance + small_variance * factor * dt
        shared = covariance * factor * loading
        own = np.sqrt(np.maximum(variance - shared**2, 0.0))
        noise = own * shock.normals[0] + shared * shock.normals[1]
        return variance, noise / np.sqrt(variance + TINY)

    def _losses(self, shock: Shock) -> Array:
        """The loss of each event, at the price and the hedge with which the step began."""
        if not shock.hit.size:
            return np.empty(0)
        u = self.u[shock.hit] if self.u.size > 1 else self.u
        return expand(self._equations.loss(self.paid[shock.hit], shock.marks, u), shock.hit)

    def _next_prices(self, dt: float, factor: float, shock: Shock) -> tuple[Array, float]:
        """Y after the step; and what turns a yearly covariance with Y into one with its normal."""
        model, losses = self._model, self._rules.losses
        memory = -math.expm1(-model.kappa * dt) / model.kappa  # the integral of exp(-kappa s)
        decay = math.exp(-model.kappa * dt)
        variance = (model.sigma_i**2 + factor * losses.price_variance) * memory * (1 + decay) / 2
        pull = (model.kappa * model.theta + factor * losses.price_drift) * memory
        y = self._rules.loops.revert(self.y, decay, math.sqrt(variance), shock.normals[1], pull)
        if shock.hit.size and self._equations.prices_may_jump:
            left = np.exp(-model.kappa * dt * shock.ages)
            np.add.at(y, shock.hit, left * self._equations.price_jump(shock.marks))
        return y, variance and memory / math.sqrt(variance)

    def _close(self, n: int, x: Array, y: Array, ruin: Ruin) -> None:
        """Close the paths that step n has ruined. Those closed before return to ``x`` and ``y``."""
        timetable, closed = self._rules.timetable, ~self.open
        self.x[closed], self.y[closed] = x[closed], y[closed]
        new = np.flatnonzero(np.isfinite(ruin.moment) & self.open)
        self.x[new], self.open[new] = ruin.surplus[new], False
        self.safe[new] *= self.x[new] >= self._model.x_crit
        date = timetable.times[n] + ruin.moment[new] * timetable.lengths[n]
        if new.size:
            cost = self._equations.cost_at_ruin(self.x[new], self.y[new])
            self.cost[new] += np.exp(-self._model.delta * date) * cost

    def _if_open(self, values: Array) -> Array:
        return values if self.open is True else values * self.open
