"""A cohort of paths, moved by the paper's step::

    X <- X + (drift + income) dt + volatility dB - the sum of the losses of the step's events
    Y <- an exact draw from its transition law + what is left of those events' price jumps

The hedge is held over a step, and the coefficients and losses are read at its start. Costs are
summed by the trapezoid rule. Between two dates the surplus is a Brownian bridge, which gives the
chance that it touched ``x_crit`` unseen.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support.arrays import TINY, Array, expand, floats
from ..model import Means
from .closure import find_ruin
from .plan import Plan
from .shocks import Shock, Shocks


class Cohort:
    """Paths in the states ``x`` and ``y``, which begin at the initial law's normals ``start``.

    At each date they :meth:`decide`, :meth:`pay`, learn the :meth:`price` and :meth:`move`.
    ``safe`` is the chance of never having touched ``x_crit``, and ``outside`` the share of dates
    beyond the policy's range. A path that is no longer ``open`` keeps its state at closure.
    """

    def __init__(self, plan: Plan, start: Array) -> None:
        self._plan = plan
        self._model = model = plan.model
        self._equations = equations = plan.equations
        self._timetable = plan.timetable
        self.x = model.x0 + model.x0_sd * start[0]
        self.y = model.y0 + model.y0_sd * start[1]
        #: The hedge. It has one entry only, for as long as all paths agree.
        self.u = np.zeros(1)
        self.totals = np.zeros((5, self.x.size))
        self.cost, self.expenditure, self.exposure, self.safe, self.outside = self.totals
        self.safe += self.x >= model.x_crit
        #: Whether each firm is open; a plain True if none can close, which saves a product.
        self.open: Any = True
        if equations.closes:
            self.open = self.x > equations.barrier
            self.cost += ~self.open * equations.cost_at_ruin(self.x, self.y)

    def march(self, shocks: Shocks) -> Iterator[int]:
        """Run to the horizon under the industry's means, with a pause after each decision."""
        steps = iter(shocks)
        for n, means in enumerate(self._plan.means):
            self.decide(n)
            yield n
            self.pay(n, means)
            if n < self._timetable.steps:
                self.price(self._plan.log_scarcity(n))
                self.move(n, next(steps))

    def decide(self, n: int) -> None:
        """Choose the hedge ``u`` at date n."""
        plan = self._plan
        dates = self._timetable.dates
        x = self.x
        y = self.y
        x.flags.writeable = y.flags.writeable = bool(plan.ranges)  # a user's policy only reads
        if self._equations.closes:
            x = np.maximum(x, self._equations.barrier)
        self._earlier_u = self.u
        self.u = plan.feedback(x, y, float(dates[n]))
        if not any(self.u.strides):  # one hedge for all, so one evaluation of what it implies
            self.u = self.u[:1]
        self._spending = floats(self._model.hedging_cost(self.u))
        for state, (low, high) in zip((x, y), plan.ranges, strict=False):
            if state.min() < low or state.max() > high:
                self.outside[(state < low) | (state > high)] += 1 / dates.size

    def pay(self, n: int, means: Means | None) -> None:
        """Add the discounted cost of date n."""
        self.expenditure += self._if_open(self._timetable.held[n] * self._spending)
        self.cost += self._if_open(self.charge(n, means))

    def charge(self, n: int, means: Means | None, paths: slice = slice(None)) -> Array:
        """The discounted cost of date n to each of these ``paths``, if it is open.

        The hedge's own cost is constant over a step, so it is taken out of the trapezoid rule.
        """
        timetable = self._timetable
        running = self._equations.running
        state = self.x, self.y, self.u, self._spending, self._earlier_u
        x, y, u, spending, earlier_u = (a[paths] if a.size > 1 else a for a in state)
        t = timetable.dates[n]
        weight = timetable.after[n]
        if not timetable.is_break[n]:
            weight += timetable.before[n]
        cost = weight * running(t, x, y, u, means) + (timetable.held[n] - weight) * spending
        if timetable.is_break[n]:  # the step before ends under its own cost and its own hedge
            earlier = running(t - 2 * timetable.hair, x, y, earlier_u, means)
            cost = cost + timetable.before[n] * (earlier - self._model.hedging_cost(earlier_u))
        if n == timetable.steps:
            cost = cost + timetable.discounts[n] * self._equations.terminal(x, y, means)
        return cost

    def price(self, log_scarcity: Array | float) -> None:
        """Find the log price ``paid`` for losses, y + log P, and ``Losses.rates`` at that price."""
        self.paid = self.y + log_scarcity if np.any(log_scarcity) else self.y
        self._income, self._exposure_rate, *self._small_marks = self._plan.rates(self.paid, self.u)

    def move(self, n: int, shock: Shock) -> None:
        """Take the step after date n."""
        equations = self._equations
        x_crit = self._model.x_crit
        dt = self._timetable.lengths[n]
        factor = self._timetable.factors[n]
        x = self.x
        y = self.y
        self.exposure += self._if_open(dt * factor * self._exposure_rate)

        # First the continuous motion, from x and y to self.x and self.y.
        self.y, loading = self._next_prices(dt, factor, shock)
        variance = equations.volatility(x, y, self.u) ** 2 * dt
        noise, price_noise = shock.normals
        if self._small_marks:  # those too many to draw diffuse, and in part move with the price
            small_variance, covariance = self._small_marks
            variance = variance + small_variance * factor * dt
            shared = covariance * factor * loading
            own = np.sqrt(np.maximum(variance - shared**2, 0.0))
            noise = (own * noise + shared * price_noise) / np.sqrt(variance + TINY)
        income = self._income
        if equations.seasonal:
            steady = equations.net_income(self.paid, self.u, 0.0, 1.0)  # a fixed premium
            income = factor * income + (self._plan.survey.mean_factor - factor) * steady
        drift = equations.drift(x, y, self.u)
        self.x = self._plan.loops.advance(x, drift, income, variance, noise, dt, x_crit, self.safe)

        # Then the losses. Ruin depends on when they fall, and so needs the two kept apart.
        hit = shock.hit
        losses = self._losses(hit, shock.marks)
        if equations.closes:
            ruin = find_ruin(equations.barrier, x, self.x - x, expand(variance, x), shock, losses)
            self._close(n, x, y, *ruin)
            losses = losses * self.open[hit]
        np.subtract.at(self.x, hit, losses)
        self.safe[hit] *= self.x[hit] >= x_crit

    def _losses(self, hit: np.ndarray, marks: Array) -> Array:
        """The loss of each event, at the price and the hedge with which the step began."""
        if not hit.size:
            return marks
        u = self.u[hit] if self.u.size > 1 else self.u
        return expand(self._equations.loss(self.paid[hit], marks, u), hit)

    def _next_prices(self, dt: float, factor: float, shock: Shock) -> tuple[Array, float]:
        """Y after the step; and what turns a yearly covariance with Y into one with its normal."""
        model = self._model
        losses = self._plan.losses
        log_decay = -model.kappa * dt
        decay = math.exp(log_decay)
        memory = -math.expm1(log_decay) / model.kappa  # the integral of exp(-kappa s)
        yearly_variance = model.sigma_i**2 + factor * losses.price_variance
        sd = math.sqrt(yearly_variance * memory * (1 + decay) / 2)
        pull = (model.kappa * model.theta + factor * losses.price_drift) * memory
        y = self._plan.loops.revert(self.y, decay, sd, shock.normals[1], pull)
        if shock.hit.size and self._equations.prices_may_jump:
            left = np.exp(log_decay * shock.ages)
            np.add.at(y, shock.hit, left * self._equations.price_jump(shock.marks))
        return y, memory / sd if sd else 0.0

    def _close(self, n: int, x: Array, y: Array, ruined_at: Array, landing: Array) -> None:
        """Close the paths that step n has ruined. Those closed before return to ``x`` and ``y``."""
        closed = ~self.open
        self.x[closed] = x[closed]
        self.y[closed] = y[closed]
        new = np.flatnonzero(np.isfinite(ruined_at) & self.open)
        if new.size:
            self.open[new] = False
            self.x[new] = landing[new]
            self.safe[new] *= landing[new] >= self._model.x_crit
            date = self._timetable.times[n] + ruined_at[new] * self._timetable.lengths[n]
            cost = self._equations.cost_at_ruin(landing[new], self.y[new])
            self.cost[new] += np.exp(-self._model.delta * date) * cost

    def _if_open(self, values: Array) -> Array:
        return values if self.open is True else values * self.open
