"""The finite game: N insurers follow the equilibrium hedge and pay for their own market's state.

The population means M_S and M_D become averages over the N insurers, each one included. One
insurer in each market is followed, by importance sampling; the others are plain paths.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from .. import ou
from ..arrays import Array
from ..errors import whole
from ..memory import require_memory
from ..policy import is_equilibrium
from .cohort import SIZE, Cohort, in_cohorts, make_plan, trapezoid
from .estimate import Estimate
from .simulation import step_count


@dataclasses.dataclass(frozen=True)
class MarketGap:
    """How a market of ``insurers`` differs from the mean field."""

    insurers: int
    #: One insurer's expected cost, less its cost in the mean field.
    cost: Estimate
    #: The expected distance of the market's mean shortfall from M_S, averaged over time.
    distance: Estimate


def finite_market(
    industry: Any, insurers: int, markets: int = 4000, seed: int = 42, steps: int | None = None
) -> MarketGap:
    """Simulate independent markets of ``insurers`` who all follow the equilibrium ``industry``."""
    if not is_equilibrium(industry):
        raise ValueError(f"industry must be a result of catlib.equilibrium, not {industry!r}")
    insurers, seed = whole("insurers", insurers, at_least=1), whole("seed", seed, at_least=0)
    markets, model = whole("markets", markets, at_least=4), industry.model
    require_memory(1000.0 * insurers + 100.0 * markets, f"{markets} markets of {insurers} insurers")
    plan = make_plan(model, industry, step_count(model, steps))
    means = np.array([industry.weak_moment(plan.times), ou.surge_moment(model, plan.times)]).T
    rates = np.outer(trapezoid(model, plan.times), [model.gamma_s, model.gamma_d])
    final = np.array([model.terminal_gamma_s, model.terminal_gamma_d])
    rates[-1] += math.exp(-model.delta * model.horizon) * final
    stress = model.jumps.rate > 0
    plain = math.ceil(markets / 2) / markets if stress else 1.0

    def run(index: int, count: int) -> Array:
        size = count * insurers
        stressed = range(insurers, size, 2 * insurers) if stress else ()
        cohort = Cohort(plan, size, (seed, insurers, index), stressed)
        gaps = np.zeros((2, count))
        for _, mean, rate in zip(cohort.march(), means, rates, strict=True):
            psi = np.reshape([model.shortfall(cohort.x), model.surge(cohort.y)], (2, count, -1))
            excess = psi.mean(axis=2) - mean[:, None]
            gaps[0] += rate @ (psi[:, :, 0] * excess)
            gaps[1] += np.abs(excess[0]) / plan.times.size
        return gaps * cohort.weights(plain)[::insurers]

    cost, distance = np.hstack(in_cohorts(plan, run, markets, 2 * max(SIZE // (2 * insurers), 1)))
    return MarketGap(insurers, Estimate(cost), Estimate(distance))
