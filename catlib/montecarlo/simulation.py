"""Simulate a policy, and read means, quantiles and sample paths from the result."""

import dataclasses
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._support.arrays import Array
from .._support.errors import real, whole
from .._support.memory import require_memory
from ..common.industry import Industry
from ..common.policy import Policy, is_equilibrium, warn_if_outside
from ..model import Model
from ..model.survey import Survey
from .cohort import Cohort
from .estimate import Estimate
from .lookup import with_tables
from .parallel import in_cohorts
from .plan import Plan
from .shocks import Shocks, Stream, make_streams

_MAIN, _PILOT, _SAMPLES = range(3)  # independent random streams of one seed
_PILOT_PATHS = 31  # an odd number, so that their median is the outcome of one of them
_FEWEST_IN_TAIL = 10  # paths, below which the error of a quantile cannot be estimated


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Outcomes:
    """How each path ended. The mean of any function ``f`` of these is ``(weight * f).mean()``.

    Attributes
    ----------
    x, y
        Surplus and log cost at the horizon, or at closure.
    cost
        The discounted cost.
    ruined
        Whether the firm was closed.
    weight
        The likelihood ratio, whose mean is 1. It is small for a path with an added loss.
    """

    x: Array
    y: Array
    cost: Array
    ruined: np.ndarray
    weight: Array

    def __repr__(self) -> str:
        return f"Outcomes({self.x.size:,} paths)"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Surplus ``x``, log cost ``y`` and hedge ``u`` at ``times``, one row a path.

    A firm that is closed keeps its last state, and has no hedge.
    """

    times: Array
    x: Array
    y: Array
    u: Array

    def __repr__(self) -> str:
        return f"Paths({len(self.x)} paths at {self.times.size} dates)"


class Simulation:
    """What a policy costs and risks.

    Each figure is an :class:`~catlib.montecarlo.estimate.Estimate`. A simulation can be pickled if
    its model and its policy can.

    Attributes
    ----------
    model, paths, steps, seed, method
        What was simulated.
    cost
        The expected discounted cost: for an optimal policy, the value.
    expenditure
        The part of it that is spent on the hedge.
    weak
        P_weak: the chance that surplus falls below ``x_crit`` at any moment up to the horizon.
    ruin
        The chance that the firm is closed by the horizon; 0 without a ``ruin_level``.
    outcomes
        Each path's :class:`Outcomes`, for any other statistic.
    """

    def __init__(self, make_plan: Callable[[], Plan], paths: int, seed: int, method: str) -> None:
        self._make_plan = make_plan
        plan = self._plan
        self.model = plan.model
        self.steps = plan.timetable.steps
        self.paths = paths
        self.seed = seed
        self.method = method
        self._p = plan.p
        self._finite_exposure = plan.losses.finite_exposure
        stress = method == "importance" and plan.added.exist
        streams, plain = make_streams((seed, _MAIN), paths, 1, stress)

        def run(shocks: Shocks) -> Array:
            """A column for each path: x, y, its weight, whether it closed, and its totals."""
            cohort = Cohort(plan, shocks.start)
            for _ in cohort.march(shocks):
                pass
            closed = ~np.broadcast_to(cohort.open, cohort.x.shape)
            return np.vstack([cohort.x, cohort.y, shocks.weights(plain), closed, cohort.totals])

        columns = in_cohorts(plan, [Stream((seed, _PILOT), _PILOT_PATHS), *streams], run)
        pilot, main = np.hsplit(columns, [_PILOT_PATHS])
        x, y, weights, closed, cost = main[:5]
        self.outcomes = Outcomes(x.copy(), y, cost, closed > 0, weights.copy())
        self._final = x
        self._weights = weights

        # Weights multiply only the departure from a typical path, found on a stream of its own.
        # That keeps the mean unbiased, and a quantity that is certain comes out exact.
        typical = np.median(pilot[3:], axis=1, keepdims=True)
        terms = typical + weights * (main[3:] - typical)
        closed, cost, spent, self._retained, safe, outside = terms
        self.cost = Estimate(cost)
        self.expenditure = Estimate(spent)
        self.weak = Estimate(1 - safe)
        self.ruin = Estimate(closed)
        warn_if_outside(outside.mean(), f"paths spend {outside.mean():.0%} of their time")

    @cached_property
    def _plan(self) -> Plan:
        return with_tables(self._make_plan())

    def __getstate__(self) -> dict:
        """A plan holds functions that cannot be pickled, so it is made again if it is needed."""
        return {name: value for name, value in vars(self).items() if name != "_plan"}

    def __repr__(self) -> str:
        return (
            f"Simulation of {self.model}, {self.paths:,} paths ({self.method}): "
            f"cost {self.cost}, P_weak {self.weak}"
        )

    @property
    def exposure(self) -> Estimate:
        """The expected sum of the p-th powers of retained losses, the integral of A_p."""
        if not self._finite_exposure:
            raise ValueError(f"the exposure of order p = {self._p:g} is infinite for {self.model}")
        return Estimate(self._retained)

    def quantile(self, level: float) -> Estimate:
        """The final surplus that a share ``level`` of outcomes fall below, such as 0.005."""
        point = self._point(level)
        terms = self._weights * (level - (self._final <= point))
        # The error in the level becomes one in surplus by the slope of the quantile function,
        # which is measured over two standard errors.
        step = min(max(2 * Estimate(terms).se, 1 / self.paths), level / 2, (1 - level) / 2)
        low, high = self._inverse(np.array([level - step, level + step]))
        return Estimate(point + (terms - terms.mean()) * (high - low) / (2 * step))

    def expected_shortfall(self, level: float) -> Estimate:
        """The mean final surplus in the worst share ``level`` of outcomes, such as 0.005."""
        point = self._point(level)
        return Estimate(point - self._weights * np.maximum(point - self._final, 0.0) / level)

    def sample_paths(self, count: int = 10) -> Paths:
        """Unweighted paths of the model. One seed and count give every policy the same shocks."""
        count = whole("count", count, at_least=1)
        require_memory(24.0 * count * (self.steps + 1), f"count = {count} sample paths")
        shocks = Shocks(self._plan, [Stream((self.seed, _SAMPLES), count)])
        cohort = Cohort(self._plan, shocks.start)
        states = np.empty((3, count, self.steps + 1))
        for n in cohort.march(shocks):
            states[..., n] = np.broadcast_arrays(cohort.x, cohort.y, cohort.u * cohort.open)
        return Paths(self._plan.timetable.times, *states)

    def _inverse(self, levels: Array | float) -> Array:
        order = np.argsort(self._final)
        below = np.cumsum(self._weights[order])
        return self._final[order[np.searchsorted(below, levels * below[-1])]]

    def _point(self, level: float) -> float:
        if real("level", level, above=0.0) >= 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")
        point = float(self._inverse(level))
        beyond = min((self._final <= point).sum(), (self._final >= point).sum())
        if beyond < _FEWEST_IN_TAIL:
            raise ValueError(
                f"level = {level:g} leaves {beyond} of {self.paths} paths in the tail, and an "
                f"estimate needs {_FEWEST_IN_TAIL}; use more paths"
            )
        return point


def simulate(
    model: Model,
    policy: Policy,
    paths: int = 100_000,
    seed: int = 42,
    *,
    steps: int | None = None,
    method: str = "importance",
    p: float = 2,
    industry: Any = None,
) -> Simulation:
    """Simulate an insurer who follows ``policy``.

    The result depends on the seed and not on the number of threads. Runs with one seed, number of
    paths and jump law share their random numbers, so ``a.cost - b.cost`` has a small error.
    Between models whose ``loss`` or ``price_jump`` differ in shape, that needs ``method="plain"``.

    Parameters
    ----------
    model
        The dynamics, the costs and the initial law.
    policy
        A solution, a constant hedge, or a function ``policy(x, y, t)`` of arrays x and y. Beyond
        its range a solution's hedge is held constant, with a warning if paths spend more than 1%
        of their time there.
    paths, seed
        The number of paths, at least 4, and a non-negative seed.
    steps
        Time steps: by default 100 a year, and at least 500. A step is cut in two at a break in
        time. Their first-order bias is not part of the standard errors.
    method
        ``"importance"`` adds a large loss to every second path and weights it out again, without
        bias. ``"plain"`` does not: under a heavy tail its intervals for the cost are far too short.
    p
        The order of the exposure.
    industry
        An equilibrium whose means enter the coupling and the scarcity of ``model``. By default
        that is ``policy``, if it is an equilibrium; otherwise the insurer is alone.
    """
    paths = whole("paths", paths, at_least=4)
    seed = whole("seed", seed, at_least=0)
    if method not in ("importance", "plain"):
        raise ValueError(f"method must be 'importance' or 'plain', not {method!r}")
    require_memory(250.0 * paths, f"paths = {paths}")
    if isinstance(policy, Industry):
        raise ValueError("policy has several types of insurer; choose one, such as policy[0]")
    if isinstance(industry, Industry):
        industry = industry[0]  # every type has the means of the whole industry
    elif industry is None and is_equilibrium(policy):
        industry = policy
    elif industry is not None and not is_equilibrium(industry):
        raise ValueError(f"industry must be a result of catlib.equilibrium, not {industry!r}")
    survey = Survey(model, coupled=industry is not None)
    make_plan = partial(Plan, survey, policy, paths, steps, real("p", p, above=0.0), industry)
    return Simulation(make_plan, paths, seed, method)
