"""A cohort of paths, moved by the paper's step::

    X <- X + (drift + income) dt + volatility dB - the sum of the losses of the step's events
    Y <- an exact draw from its transition law + what is left of those events' price jumps

The hedge is held over a step, and the coefficients and losses are read at its start. Costs are
summed by the trapezoid rule. Between two dates the surplus is a Brownian bridge, which gives the
chance that it touched ``x_crit`` unseen.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.errors import AccuracyWarning, whole
from .._support.progress import progress
from .._support.threads import cores
from ..common.policy import Policy, Solution, as_feedback
from ..model import Means
from ..model.equations import Equations
from . import bilinear
from .lookup import Rates, hedge_table, rate_table
from .losses import Losses
from .shocks import AddedMarks, Shock, Shocks, Stream

#: Paths in a stream. Each stream has its own random numbers, so threads change nothing.
STREAM = 5000
_WORTH_COMPILING = 1e7  # steps of all paths, from which numba saves what it takes to load
_COHORT = 100_000  # paths: enough to hide the overhead of calling the model


class Plan:
    """What all cohorts of one simulation share. ``industry`` supplies the means, if any."""

    def __init__(
        self,
        equations: Equations,
        policy: Policy,
        paths: int,
        steps: int | None,
        p: float,
        industry: Any,
    ) -> None:
        self.equations, self.model, model = equations, equations.model, equations.model
        default = max(500, math.ceil(100 * model.horizon))
        self.steps = default if steps is None else whole("steps", steps, at_least=1)
        self.times = np.linspace(0.0, model.horizon, self.steps + 1)
        self.dt = model.horizon / self.steps
        self._check_step()
        #: By date, the discounted length of the step over which the hedge is held.
        self.held = np.append(self.dt * np.exp(-model.delta * (self.times[1:] - self.dt / 2)), 0.0)
        self.policy, self.feedback = policy, as_feedback(model, policy)
        self.losses = Losses(equations, self.dt, p)
        self.rates: Rates = self.losses.rates
        self.added = AddedMarks(equations, self.losses.large)
        self.means: list[Any] = [None] * self.times.size
        if industry is not None:
            names = Equations(industry.model).aggregates(model.x0, model.y0, 0.0)
            curves = {name: industry.mean(name, self.times).tolist() for name in names}
            self.means = [{k: v[n] for k, v in curves.items()} for n in range(self.times.size)]
        self.log_prices = [equations.log_scarcity(means) for means in self.means]

        self.ranges = [policy.x_range, policy.y_range] if isinstance(policy, Solution) else []
        if self.ranges or not self.losses.linear:
            *visits, paid = self._scout()
            read = bilinear.compiled() if paths * self.steps > _WORTH_COMPILING else bilinear.plain
            self.rates = rate_table(self.losses, model.u_max, paid, visits[-1], read)
            if isinstance(policy, Solution):
                self.feedback = hedge_table(self.feedback, policy, np.array(visits), read)

    def _check_step(self) -> None:
        """An Euler step must not carry surplus past the level to which its drift pulls it."""
        model = self.model
        x = model.x0 + self.equations.unit * np.linspace(-1, 1, 9)
        pull = -np.gradient(self.equations.drift(x, model.y0, 0.0) + 0 * x, x).min()
        if pull * self.dt > 1:
            message = f"drift pulls surplus back at the rate {pull:.3g}, faster than the steps"
            needed = f"use well over steps={math.ceil(pull * model.horizon)}"
            warnings.warn(f"{message} can follow; {needed}", AccuracyWarning, stacklevel=4)

    def _scout(self) -> Array:
        """t, x, y, u and y + log P on some trial paths, which decide only at a dozen dates."""
        stressed = range(0, 64, 4) if self.added.exist else ()
        shocks = Shocks(self.added, self.times, [Stream((0,), 64, stressed)])
        cohort, visits = Cohort(self, shocks.start), []
        dates = set(np.linspace(0, self.steps - 1, 12).astype(int))
        for n, shock in enumerate(shocks):
            if n in dates:
                cohort.decide(n)
                cohort.price(self.log_prices[n])
                state = self.times[n], cohort.x, cohort.y, cohort.u, cohort.paid
                visits.append(np.array(np.broadcast_arrays(*state)))
            cohort.move(shock)
        return np.hstack(visits)

    def charge(
        self, n: int, means: Means | None, x: Array, y: Array, u: Array, spending: Any = None
    ) -> Array:
        """The discounted cost of date n. ``spending`` is the hedging cost, if it is at hand."""
        t, last = self.times[n], n == self.steps
        discount = math.exp(-self.model.delta * t)
        weight = discount * self.dt / (2 if last or not n else 1)
        # The hedge's own cost is constant over a step, so it needs no trapezoid.
        spending = self.model.hedging_cost(u) if spending is None else spending
        cost = weight * self.equations.running(t, x, y, u, means)
        cost = cost + (self.held[n] - weight) * spending
        return cost + discount * self.equations.terminal(x, y, means) if last else cost

    def run(self, work: Callable[[Shocks], Array], streams: Sequence[Stream]) -> Array:
        """``work`` on the shocks of each cohort of the ``streams``; its results, side by side."""
        paths = sum(stream.size for stream in streams)
        # A user's policy need not be safe to call from two threads.
        threads = 1 if callable(self.policy) else min(cores(), math.ceil(paths / (2 * STREAM)))
        count = min(threads * max(round(paths / (threads * _COHORT)), 1), len(streams))
        cuts = [math.ceil(len(streams) * k / count) for k in range(count + 1)]
        abandoned = False

        def tick() -> None:
            if abandoned:
                raise CancelledError
            bar.update()

        def cohort(first: int, last: int) -> Array:
            return work(Shocks(self.added, self.times, streams[first:last], tick))

        with progress("simulating", count * self.steps) as bar, ThreadPoolExecutor(threads) as pool:
            try:  # the pool starts no thread unless it is used
                return np.hstack(list((pool.map if threads > 1 else map)(cohort, cuts, cuts[1:])))
            finally:
                abandoned = True  # after an error or an interrupt, the other threads stop too


class Cohort:
    """Paths in the states ``x`` and ``y``, which begin at the initial law's normals ``start``.

    At each date they :meth:`decide`, learn the :meth:`price` and :meth:`move`. ``safe`` is the
    chance of never having touched ``x_crit``.
    """

    def __init__(self, plan: Plan, start: Array) -> None:
        self._plan, model = plan, plan.model
        self.x, self.y = model.x0 + model.x0_sd * start[0], model.y0 + model.y0_sd * start[1]
        self.totals = np.zeros((5, self.x.size))
        self.cost, self.expenditure, self.exposure, self.safe, self.outside = self.totals
        self.safe += self.x >= model.x_crit

    def march(self, shocks: Shocks) -> Iterator[None]:
        """Run to the horizon under the plan's means, with a pause after each decision."""
        plan, steps = self._plan, iter(shocks)
        for n, means in enumerate(plan.means):
            self.decide(n)
            yield
            spending = plan.model.hedging_cost(self.u)
            self.expenditure += plan.held[n] * spending
            self.cost += plan.charge(n, means, self.x, self.y, self.u, spending)
            if n < plan.steps:
                self.price(plan.log_prices[n])
                self.move(next(steps))

    def decide(self, n: int) -> None:
        """Choose the hedge ``u`` at date n."""
        plan, x, y = self._plan, self.x, self.y
        x.flags.writeable = y.flags.writeable = bool(plan.ranges)  # a user's policy only reads
        self.u = plan.feedback(x, y, float(plan.times[n]))
        if not any(self.u.strides):  # one hedge for all, so one evaluation of what it implies
            self.u = self.u[:1]
        for state, (low, high) in zip((x, y), plan.ranges, strict=False):
            if state.min() < low or state.max() > high:
                self.outside[(state < low) | (state > high)] += 1 / plan.times.size

    def price(self, log_scarcity: Array | float) -> None:
        """Find the log price ``paid`` for losses, and the integrals of the loss at that price."""
        self.paid = self.y + log_scarcity if np.any(log_scarcity) else self.y
        self._rates = self._plan.rates(self.paid, self.u)

    def move(self, shock: Shock) -> None:
        """Take one step."""
        plan, x, y, u, hit = self._plan, self.x, self.y, self.u, shock.hit
        equations, model, losses, dt = plan.equations, plan.model, plan.losses, plan.dt
        (noise_x, noise_y), (income, exposure, *small) = shock.normals, self._rates
        self.exposure += dt * exposure

        memory = -math.expm1(-model.kappa * dt) / model.kappa  # the integral of exp(-kappa s)
        decay = math.exp(-model.kappa * dt)
        sd_y = math.sqrt((model.sigma_i**2 + losses.price_variance) * memory * (1 + decay) / 2)
        pull = (model.kappa * model.theta + losses.price_drift) * memory
        self.y = decay * y + sd_y * noise_y + pull
        if hit.size and "price_jump" in equations.overrides:
            left = np.exp(-model.kappa * dt * shock.ages)
            np.add.at(self.y, hit, left * equations.price_jump(shock.marks))

        variance = equations.volatility(x, y, u) ** 2 * dt
        if small:
            variance = variance + small[0] * dt
            shared = small[1] * (sd_y and memory / sd_y)  # the part that moves with the price
            noise = np.sqrt(np.maximum(variance - shared**2, 0.0)) * noise_x + shared * noise_y
        else:
            noise = np.sqrt(variance) * noise_x
        self.x = x + (equations.drift(x, y, u) + income) * dt + noise

        # A bridge from the height a to b touches 0 with the chance exp(-2 a b / variance).
        heights = (x - model.x_crit) * (self.x - model.x_crit)
        near = np.flatnonzero(heights <= 20 * variance)
        spread = np.broadcast_to(variance, x.shape)[near]
        with np.errstate(all="ignore"):
            missed = np.where(spread > 0, -np.expm1(-2 * np.abs(heights[near]) / spread), 1.0)
        self.safe[near] *= missed * (self.x[near] >= model.x_crit)

        if hit.size:
            lost = equations.loss(self.paid[hit], shock.marks, u[hit] if u.size > 1 else u)
            np.subtract.at(self.x, hit, lost)
            self.safe[hit] *= self.x[hit] >= model.x_crit
