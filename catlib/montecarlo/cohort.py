"""A cohort of paths, moved by the paper's step::

    X <- X + (r X + premium - chi u^2/2 + income) dt + sigma_x dB - e^Y h(u) (sum of marks)
    Y <- an exact draw from its transition law

The hedge is held over a step. Costs of the state are summed by the trapezoid rule. Between two
dates the surplus is a Brownian bridge, which gives the chance that it touched ``x_crit`` unseen.
The random numbers do not depend on the policy, so that policies can be compared path by path.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import njit

from .. import ou
from ..arrays import Array
from ..model import Model
from ..policy import Feedback, Policy, Solution
from ..progress import progress
from ..threads import cores
from .arrivals import Arrivals
from .lookup import fast_feedback

T = TypeVar("T")

#: Paths in a cohort. Each cohort has its own stream, so threads change nothing.
SIZE = 5000
#: The rows of ``Cohort.totals``. SAFE is the chance of never having touched ``x_crit``.
COST, EXPENDITURE, EXPOSURE, SAFE, OUTSIDE = range(5)


class Constants(NamedTuple):
    """What the compiled step needs to know of the model."""

    dt: float
    r: float
    premium: float
    mean_mark: float  # income per unit of e^Y h(u); 0 under fixed pricing
    sd_x: float
    theta: float
    decay: float
    sd_y: float
    chi: float
    x_crit: float
    q: float
    m: float
    p: float
    x_low: float  # the range of the policy
    x_high: float
    y_low: float
    y_high: float


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What all cohorts of one simulation share."""

    model: Model
    times: Array
    feedback: Feedback
    constants: Constants
    #: By date, the discounted weights of psi_S^q, psi_S, psi_D^m, psi_D and the hedging cost.
    prices: Array
    #: The discounted weights of psi_S and psi_D at the horizon.
    final_coupling: tuple[float, float]
    #: False if the policy is a user's function, which need not be safe to call from two threads.
    parallel: bool


def make_plan(
    model: Model, policy: Policy, steps: int, p: float = 2.0, industry: Any = None
) -> Plan:
    """Prepare a simulation; the costs include the coupling to the equilibrium ``industry``."""
    feedback, dt = fast_feedback(model, policy), model.horizon / steps
    times = np.linspace(0.0, model.horizon, steps + 1)
    fixed = model.pricing == "fixed"
    bounds = (
        (*policy.x_range, *policy.y_range)
        if isinstance(policy, Solution)
        else 2 * (-math.inf, math.inf)
    )
    constants = Constants(
        dt,
        model.r,
        model.premium + (float(model.loss_income(model.theta, 0.0)) if fixed else 0.0),
        0.0 if fixed else model.jumps.moment(1),
        model.sigma_x * math.sqrt(dt),
        model.theta,
        math.exp(-model.kappa * dt),
        float(ou.sd(model, dt)),
        model.chi,
        model.x_crit,
        model.q,
        model.m,
        p,
        *bounds,
    )
    weak = surge = np.zeros(steps + 1)
    if industry is not None:
        weak, surge = industry.weak_moment(times), ou.surge_moment(industry.model, times)
    weights = trapezoid(model, times)
    running = model.omega, model.gamma_s * weak, model.zeta, model.gamma_d * surge
    held = dt * np.exp(-model.delta * (times + dt / 2))
    prices = np.column_stack([*(weights * rate for rate in running), held])
    last = math.exp(-model.delta * model.horizon)
    final = last * model.terminal_gamma_s * weak[-1], last * model.terminal_gamma_d * surge[-1]
    return Plan(model, times, feedback, constants, prices, final, not callable(policy))


def trapezoid(model: Model, times: Array) -> Array:
    """Weights for a discounted integral over equally spaced ``times``."""
    weights = (times[1] - times[0]) * np.exp(-model.delta * times)
    weights[[0, -1]] /= 2
    return weights


class Cohort:
    """``size`` paths on the random stream ``key``; those in ``stressed`` get an added loss."""

    def __init__(
        self, plan: Plan, size: int, key: Sequence[int], stressed: Sequence[int] = ()
    ) -> None:
        model = plan.model
        self._noise, marks = map(np.random.default_rng, np.random.SeedSequence(key).spawn(2))
        self._plan = plan
        self._arrivals = Arrivals(model, plan.times.size - 1, size, np.array(stressed, int), marks)
        self.x = model.x0 + model.x0_sd * self._noise.standard_normal(size)
        self.y = model.y0 + model.y0_sd * self._noise.standard_normal(size)
        self.totals = np.zeros((5, size))
        self.totals[SAFE] = self.x >= model.x_crit

    def march(self) -> Iterator[Array]:
        """Yield the hedges at each date, while ``x`` and ``y`` are the states at that date."""
        plan, model = self._plan, self._plan.model
        normals, marks = np.empty((2, self.x.size)), np.zeros(self.x.size)
        x, y = self.x.view(), self.y.view()
        x.flags.writeable = y.flags.writeable = False
        for t, prices, (hit, z) in zip(plan.times, plan.prices, self._arrivals, strict=False):
            u = np.require(plan.feedback(x, y, float(t)), requirements=["C", "W"])
            yield u
            self._noise.standard_normal(out=normals)
            shares = model.retention(u)
            _step(
                plan.constants,
                prices,
                self.x,
                self.y,
                u,
                shares,
                normals,
                hit,
                z,
                marks,
                self.totals,
            )
        yield plan.feedback(x, y, model.horizon)
        weak, surge, last = model.shortfall(x), model.surge(y), plan.prices[-1]
        self.totals[COST] += (
            last[0] * weak**model.q
            + last[2] * surge**model.m
            + (last[1] + plan.final_coupling[0]) * weak
            + (last[3] + plan.final_coupling[1]) * surge
            + math.exp(-model.delta * model.horizon) * model.terminal_cost(x, y)
            + self.totals[EXPENDITURE]
        )

    def finish(self) -> "Cohort":
        """Run to the horizon."""
        for _ in self.march():
            pass
        return self

    def weights(self, plain: float) -> Array:
        """Likelihood ratios at the horizon, if a share ``plain`` of all paths is not stressed."""
        return 1 / (plain + (1 - plain) * self._arrivals.evidence)


def in_cohorts(plan: Plan, work: Callable[[int, int], T], total: int, size: int) -> list[T]:
    """``work(index, count)`` for each cohort that ``total`` units split into, in order."""
    counts = [min(size, total - first) for first in range(0, total, size)]
    pool, results = ThreadPoolExecutor(cores() if plan.parallel else 1), []
    try:
        with progress("simulating", len(counts), "cohort") as bar:
            for result in pool.map(work, range(len(counts)), counts):
                results.append(result)
                bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
    return results


@njit(inline="always")
def _power(base: float, exponent: float) -> float:
    return base * base if exponent == 2 or base == 0 else base**exponent


@njit(cache=True, nogil=True, error_model="numpy")
def _step(
    c: Constants, prices: Array, x: Array, y: Array, u: Array, shares: Array, normals: Array,
    hit: np.ndarray, z: Array, marks: Array, totals: Array,
) -> None:  # fmt: skip
    for k in range(hit.size):
        marks[hit[k]] += z[k]
    level = math.exp(c.theta)
    for k in range(x.size):
        price, spending = math.exp(y[k]), 0.5 * c.chi * u[k] ** 2
        scale, room = price * shares[k], x[k] - c.x_crit
        weak, surge = max(-room, 0.0), max(price - level, 0.0)
        totals[COST, k] += (
            prices[0] * _power(weak, c.q) + prices[1] * weak
            + prices[2] * _power(surge, c.m) + prices[3] * surge
        )  # fmt: skip
        totals[EXPENDITURE, k] += prices[4] * spending
        totals[EXPOSURE, k] += c.dt * _power(scale, c.p)
        if x[k] < c.x_low or x[k] > c.x_high or y[k] < c.y_low or y[k] > c.y_high:
            totals[OUTSIDE, k] += c.dt

        drift = c.r * x[k] + c.premium - spending + c.mean_mark * scale
        calm = x[k] + drift * c.dt + c.sd_x * normals[0, k]
        x[k], marks[k] = calm - scale * marks[k], 0.0
        y[k] = c.theta + (y[k] - c.theta) * c.decay + c.sd_y * normals[1, k]
        product = 2 * room * (calm - c.x_crit)
        if x[k] < c.x_crit:
            totals[SAFE, k] = 0.0
        elif 0 <= product < 40 * c.sd_x**2:
            totals[SAFE, k] *= -math.expm1(-product / c.sd_x**2)
