"""Simulate a policy, and read means, quantiles and sample paths from the result."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import AccuracyWarning, real, whole
from ..memory import require_memory
from ..model import Model, check_solvable
from ..policy import Policy, is_equilibrium
from .cohort import (
    COST,
    EXPENDITURE,
    EXPOSURE,
    OUTSIDE,
    SAFE,
    SIZE,
    Cohort,
    Plan,
    in_cohorts,
    make_plan,
)
from .estimate import Estimate

_MAIN, _PILOT, _SAMPLES = range(3)  # independent random streams of one seed
_FEWEST_IN_TAIL = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """Surplus ``x``, log cost ``y`` and hedge ``u`` at ``times``, one row a path."""

    times: Array
    x: Array
    y: Array
    u: Array

    def __repr__(self) -> str:
        return f"Paths({len(self.x)} paths at {self.times.size} dates)"


class Simulation:
    """What a policy costs and risks.

    Each figure is an :class:`~catlib.montecarlo.estimate.Estimate`.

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
    """

    def __init__(self, plan: Plan, paths: int, seed: int, method: str) -> None:
        self.model, self.steps = plan.model, plan.times.size - 1
        self.paths, self.seed, self.method, self._plan = paths, seed, method, plan
        stress = method == "importance" and self.model.jumps.rate > 0
        plain = math.ceil(paths / 2) / paths if stress else 1.0

        def run(index: int, size: int) -> Array:
            stressed = range(1, size, 2) if stress else ()
            cohort = Cohort(plan, size, (seed, _MAIN, index), stressed).finish()
            return np.vstack([cohort.totals, cohort.x, cohort.weights(plain)])

        rows = np.hstack(in_cohorts(plan, run, paths, SIZE))
        totals, (self._final, self._weights) = rows[:-2], rows[-2:]
        # Weights multiply only the departure from a typical path, found on a stream of its own.
        # That keeps the mean unbiased, and a quantity that is certain comes out exact.
        typical = np.median(Cohort(plan, 31, (seed, _PILOT)).finish().totals, axis=1)[:, None]
        terms = typical + self._weights * (totals - typical)
        self.cost, self.expenditure = Estimate(terms[COST]), Estimate(terms[EXPENDITURE])
        self.weak, self._retained = Estimate(1 - terms[SAFE]), terms[EXPOSURE]
        self._outside = float(terms[OUTSIDE].mean()) / self.model.horizon

    def __repr__(self) -> str:
        return (
            f"Simulation of {self.model}, {self.paths:,} paths ({self.method}): "
            f"cost {self.cost}, P_weak {self.weak}"
        )

    @property
    def exposure(self) -> Estimate:
        """The expected sum of the p-th powers of retained losses, the integral of A_p."""
        p = self._plan.constants.p
        if math.isinf(moment := self.model.jumps.moment(p)):
            raise ValueError(f"the exposure of order p = {p:g} is infinite for {self.model}")
        return Estimate(moment * self._retained)

    def quantile(self, level: float) -> Estimate:
        """The final surplus that a share ``level`` of outcomes fall below, such as 0.005."""
        point = self._point(level)
        terms = self._weights * (level - (self._final <= point))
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
        cohort = Cohort(self._plan, count, (self.seed, _SAMPLES))
        states = np.empty((3, count, self.steps + 1))
        for n, u in enumerate(cohort.march()):
            states[:, :, n] = cohort.x, cohort.y, u
        return Paths(self._plan.times, *states)

    def _inverse(self, levels: Array) -> Array:
        order = np.argsort(self._final)
        below = np.cumsum(self._weights[order])
        return self._final[order[np.searchsorted(below, levels * below[-1])]]

    def _point(self, level: float) -> float:
        if real("level", level, above=0.0) >= 1:
            raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")
        point = float(self._inverse(np.array(level)))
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
        Time steps: by default 100 a year, and at least 500. Their first-order bias is not part of
        the standard errors.
    method
        ``"importance"`` adds a large loss to every second path and weights it out again, without
        bias. ``"plain"`` does not: under a heavy tail its intervals for the cost are far too short.
    p
        The order of the exposure.
    industry
        An equilibrium whose coupling is added to the cost. By default that is ``policy``, if it is
        an equilibrium; otherwise the cost has no coupling.
    """
    check_solvable(model)
    paths, seed = whole("paths", paths, at_least=4), whole("seed", seed, at_least=0)
    if method not in ("importance", "plain"):
        raise ValueError(f"method must be 'importance' or 'plain', not {method!r}")
    require_memory(250.0 * paths, f"paths = {paths}")
    if industry is None and is_equilibrium(policy):
        industry = policy
    elif industry is not None and not is_equilibrium(industry):
        raise ValueError(f"industry must be a result of catlib.equilibrium, not {industry!r}")
    plan = make_plan(model, policy, step_count(model, steps), real("p", p, above=0.0), industry)
    run = Simulation(plan, paths, seed, method)
    if run._outside > 0.01:
        message = f"paths spend {run._outside:.0%} of their time outside the range of the policy"
        warnings.warn(f"{message}; solve it on a wider one", AccuracyWarning, stacklevel=2)
    return run


def step_count(model: Model, steps: int | None) -> int:
    """``steps`` if given, and otherwise the default."""
    if steps is None:
        return max(500, math.ceil(100 * model.horizon))
    return whole("steps", steps, at_least=1)
