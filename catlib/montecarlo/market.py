"""The finite game: N insurers follow the equilibrium hedge, and live with their own market.

In the coupling and in the scarcity, each population mean becomes an average over the N insurers,
each one included. One insurer in each market is followed, by importance sampling, beside a twin
who meets the same shocks in the mean field. The others are plain paths.
"""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._support.arrays import Array, expand
from .._support.errors import whole
from .._support.memory import require_memory
from ..common.policy import is_equilibrium
from ..model.survey import Survey
from .cohort import Cohort
from .estimate import Estimate
from .lookup import with_tables
from .parallel import in_cohorts
from .plan import Plan
from .shocks import Shocks, make_streams


@dataclasses.dataclass(frozen=True)
class MarketGap:
    """How a market of ``insurers`` differs from the mean field."""

    insurers: int
    #: One insurer's expected cost, less its cost in the mean field.
    cost: Estimate
    #: The entry of ``distances`` for the mean shortfall ``"weak"``, or else the first; 0 if
    #: the model has no aggregates.
    distance: Estimate
    #: By aggregate, the expected distance of the market's average from the mean, over all dates.
    distances: dict[str, Estimate] = dataclasses.field(default_factory=dict, repr=False, hash=False)


def finite_market(
    industry: Any, insurers: int, markets: int = 4000, seed: int = 42, steps: int | None = None
) -> MarketGap:
    """Simulate independent markets of ``insurers`` who all follow the equilibrium ``industry``."""
    if not is_equilibrium(industry):
        raise ValueError(f"industry must be the equilibrium of a single model, not {industry!r}")
    if getattr(industry, "share", 1.0) < 1:
        raise ValueError("industry is one of several types, and a finite market has only one")
    insurers = whole("insurers", insurers, at_least=1)
    markets = whole("markets", markets, at_least=4)
    seed = whole("seed", seed, at_least=0)
    require_memory(1000.0 * insurers + 100.0 * markets, f"{markets} markets of {insurers} insurers")
    survey = Survey(industry.model, coupled=True)
    plan = with_tables(Plan(survey, industry, markets * insurers, steps, 2.0, industry))
    streams, plain = make_streams((seed, insurers), markets, insurers, plan.added.exist)
    cost, *rest = map(Estimate, in_cohorts(plan, streams, partial(_gaps, plan, insurers, plain)))
    distances = dict(zip(plan.means[0], rest, strict=True))
    first = rest[0] if rest else Estimate(np.zeros(markets))
    return MarketGap(insurers, cost, distances.get("weak", first), distances)


def _gaps(plan: Plan, insurers: int, plain: float, shocks: Shocks) -> Array:
    """A column for each market: the gap in cost, and then the distance of each aggregate."""
    followed = slice(None, None, insurers)
    market = Cohort(plan, shocks.start)
    twin = Cohort(plan, shocks.start[:, followed])
    markets = twin.x.size
    cost = np.zeros(markets)
    distances = {name: np.zeros(markets) for name in plan.means[0]}

    def log_scarcity(means: dict, paths: slice) -> Any:
        if paths is followed:
            return np.log(plan.model.scarcity(means))
        return plan.equations.log_scarcity(means)  # which takes one market, and checks it

    def by_market(function: Callable, means: dict) -> Array:
        """``function(means, paths)`` for the first insurer of each market, under its own means.

        A model may be written for one set of means. So all markets are tried at once, and that is
        kept if it agrees with single calls where the means are extreme.
        """

        def alone(k: Any) -> float:
            own = {name: float(values[k]) for name, values in means.items()}
            return np.asarray(function(own, slice(k * insurers, k * insurers + 1))).item()

        extremes = {*map(np.argmin, means.values()), *map(np.argmax, means.values())}
        with suppress(TypeError, ValueError), np.errstate(all="ignore"):
            found = np.broadcast_to(function(means, followed), markets)
            if np.isfinite(found).all() and all(math.isclose(found[k], alone(k)) for k in extremes):
                return found
        return np.array([alone(k) for k in range(markets)])

    steps = iter(shocks)
    for n, means in enumerate(plan.means):
        market.decide(n)
        twin.decide(n)
        is_open = expand(market.open, market.x)
        aggregates = plan.equations.aggregates(market.x, market.y, market.u)
        averages = {}
        for name, mean in means.items():
            averages[name] = (aggregates[name] * is_open).reshape(markets, insurers).mean(axis=1)
            distances[name] += abs(averages[name] - mean) / len(plan.means)
        cost += is_open[followed] * by_market(partial(market.charge, n), averages)
        twin.pay(n, means)
        if n < plan.timetable.steps:
            shock = next(steps)
            market.price(by_market(log_scarcity, averages).repeat(insurers))
            market.move(n, shock)
            twin.price(plan.log_scarcity(n))
            twin.move(n, shock.every(insurers))
    cost += market.cost[followed] - twin.cost  # the first holds only the cost at ruin
    return np.array([cost, *distances.values()]) * shocks.weights(plain)[followed]
