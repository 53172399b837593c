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
from .plan import STREAM, Plan
from .shocks import Shocks, Stream


@dataclasses.dataclass(frozen=True)
class MarketGap:
    """How a market of ``insurers`` differs from the mean field."""

    insurers: int
    #: One insurer's expected cost, less its cost in the mean field.
    cost: Estimate
    #: The entry of ``distances`` for the mean shortfall ``"weak"``, or else the first.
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
    insurers, seed = whole("insurers", insurers, at_least=1), whole("seed", seed, at_least=0)
    markets, model = whole("markets", markets, at_least=4), industry.model
    require_memory(1000.0 * insurers + 100.0 * markets, f"{markets} markets of {insurers} insurers")
    survey = Survey(model, coupled=True)
    plan = Plan(survey, industry, markets * insurers, steps, 2.0, industry)
    equations, rules, last = survey.equations, plan.rules, plan.timetable.steps
    names, followed = list(rules.means[0]), slice(None, None, insurers)
    plain = math.ceil(markets / 2) / markets if plan.added.exist else 1.0

    def log_scarcity(means: Any, _: slice) -> Any:
        several = np.ndim(means[names[0]])
        return np.log(model.scarcity(means)) if several else equations.log_scarcity(means)

    def run(shocks: Shocks) -> Array:
        market, twin = Cohort(rules, shocks.start), Cohort(rules, shocks.start[:, followed])
        gaps, draws = np.zeros((1 + len(names), twin.x.size)), iter(shocks)
        for n, means in enumerate(rules.means):
            market.decide(n)
            twin.decide(n)
            found = equations.aggregates(market.x, market.y, market.u)
            counted = {name: expand(found[name] * market.open, market.x) for name in names}
            own = {name: counted[name].reshape(-1, insurers).mean(axis=1) for name in names}
            for row, name in zip(gaps[1:], names, strict=True):
                row += np.abs(own[name] - means[name]) / (last + 1)
            is_open = expand(market.open, market.x)[followed]
            gaps[0] += is_open * _by_market(partial(market.charge, n), own, insurers)
            twin.pay(n, means)
            if n < last:
                market.price(np.repeat(_by_market(log_scarcity, own, insurers), insurers))
                twin.price(rules.log_scarcity(n))
                market.move(n, shock := next(draws))
                twin.move(n, shock.every(insurers))
        gaps[0] += market.cost[followed] - twin.cost  # the first holds only the cost at ruin
        return gaps * shocks.weights(plain)[followed]

    streams, most = [], 2 * max(STREAM // (2 * insurers), 1)
    for index, first in enumerate(range(0, markets, most)):
        size = insurers * min(most, markets - first)
        stressed = range(insurers, size, 2 * insurers) if plan.added.exist else ()
        streams.append(Stream((seed, insurers, index), size, stressed))
    cost, *rest = map(Estimate, plan.run(run, streams))
    distances = dict(zip(names, rest, strict=True))
    return MarketGap(insurers, cost, distances.get("weak", rest[0]), distances)


def _by_market(function: Callable[..., Any], means: dict[str, Array], insurers: int) -> Array:
    """``function(means, paths)`` for the first insurer of each market, under that market's means.

    A model may be written for one set of means. So all markets are tried at once, and that is kept
    if it agrees with single calls where the means are extreme.
    """

    def alone(k: int) -> float:
        own = {name: float(values[k]) for name, values in means.items()}
        return np.asarray(function(own, slice(k * insurers, k * insurers + 1))).item()

    count = len(next(iter(means.values())))
    with suppress(TypeError, ValueError), np.errstate(all="ignore"):
        found = np.broadcast_to(function(means, slice(None, None, insurers)), count)
        extremes = {int(pick(v)) for v in means.values() for pick in (np.argmin, np.argmax)}
        if np.isfinite(found).all() and all(math.isclose(found[k], alone(k)) for k in extremes):
            return found
    return np.array([alone(k) for k in range(count)])
