"""The picture of a solution, for either solver."""

from typing import Any

import numpy as np

from .._support.arrays import Array, Interval, hull
from .._support.errors import interval, real
from ..model import ou
from ..model.equations import Equations
from .policy import Solution

_POINTS = 201
#: The three prices are the starting one and those so many standard deviations from it.
_SCORES = 2.0
_LEAST_PRICE_GAP = 0.1  # so that the curves differ even if the price hardly moves


def plot(solution: Solution, t: float, x_range: Interval | None) -> Any:
    """The hedge and the value of ``solution`` against surplus at the date t, as a figure."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from None

    model = solution.model
    t = real("t", t)
    low, high = _usual_range(solution) if x_range is None else interval("x_range", x_range)
    x = np.linspace(low, high, _POINTS)
    if model.ruin_level is not None and low <= model.ruin_level < high:
        x = x[x > model.ruin_level]
    gap = max(_SCORES * float(ou.sd(model, model.horizon)), _LEAST_PRICE_GAP)
    prices = np.unique(np.clip(model.y0 + gap * np.array([-1, 0, 1]), *solution.y_range))
    curves = {
        "hedge u": solution.hedge(x, prices[:, None], t),
        "expected cost V": solution.value(x, prices[:, None], t),
    }

    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for panel, (name, rows) in zip(panels, curves.items(), strict=True):
        for y, row, dashes in zip(prices, rows, ("--", "-", ":"), strict=False):
            panel.plot(x, row, linestyle=dashes, label=f"log price y = {y:.2g}")
        panel.set(xlabel="surplus x", ylabel=name, title=f"At t = {t:g}")
    panels[0].legend()
    return figure


def _usual_range(solution: Solution) -> Interval:
    """The start, with room on both sides for the critical surplus and for diffusion."""
    model = solution.model
    equations = Equations(model)
    volatility = equations.volatility(model.x0, model.y0, np.array([0, equations.middling_hedge]))
    spread = float(np.abs(volatility).max()) * model.horizon**0.5
    # The critical surplus is shown only if the cost has a use for it.
    critical = model.x_crit if _uses_critical_surplus(equations) else model.x0
    room = 2 * max(abs(model.x0 - critical), spread + model.x0_sd)
    room = room or abs(model.x0) or 1.0  # surplus may stand still
    low, high = hull((model.x0 - room, model.x0 + room), (critical - room / 2, critical))
    return max(low, equations.barrier, solution.x_range[0]), min(high, solution.x_range[1])


def _uses_critical_surplus(equations: Equations) -> bool:
    model = equations.model
    moved = Equations(model.replace(x_crit=model.x_crit + equations.unit))
    x = model.x_crit + equations.unit * np.linspace(-1, 1, 9)

    def costs(own: Equations) -> Array:
        return own.running(0.0, x, model.y0, equations.middling_hedge) + own.terminal(x, model.y0)

    return not np.array_equal(costs(equations), costs(moved))
