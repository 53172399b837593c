"""When two models have the same hedge, so that one solve serves both."""

import dataclasses
from typing import Any

import numpy as np

from .._support.arrays import Array
from ..model import Model, ou
from ..model.equations import Equations
from .window import Window, window

#: Fields that, in the benchmark, enter the closed-form surge value alone.
_PRICE_FIELDS = ("zeta", "m", "terminal_zeta", "gamma_d", "terminal_gamma_d")
#: Fields that, in the benchmark, move the hedge in an equilibrium only.
_COUPLING_FIELDS = ("gamma_s", "terminal_gamma_s")
START_FIELDS = ("x0", "y0", "x0_sd", "y0_sd")


def harmless_fields(coupled: bool) -> tuple[str, ...]:
    """The weights that cannot move the benchmark's hedge. A subclass may put them to other uses."""
    return _PRICE_FIELDS + (() if coupled else _COUPLING_FIELDS)


def moving_field(first: Model, second: Model, coupled: bool) -> str | None:
    """The name of a difference between the models that moves the hedge, if there is one."""
    if type(first) is not type(second):
        return "the class"
    names = [field.name for field in dataclasses.fields(first)]
    changed = [name for name in names if not _equal(getattr(first, name), getattr(second, name))]
    for name in changed:
        if name not in harmless_fields(coupled) + (() if coupled else START_FIELDS):
            return name
    ours, theirs = Equations(first, coupled), Equations(second, coupled)
    if not (changed and ours.overrides):
        return None
    view = window(ours)
    pairs = zip(_sample(ours, view), _sample(theirs, view), strict=True)
    same = all(a.shape == b.shape and np.allclose(a, b, 1e-11, 1e-13) for a, b in pairs)
    return None if same else " or ".join(changed)


def _equal(a: Any, b: Any) -> bool:
    return a is b or np.array_equal(a, b)


def _sample(equations: Equations, view: Window) -> list[Array]:
    """All that the solver reads of a model, at some thousands of states."""
    model, rng, count = equations.model, np.random.default_rng(0), 4000
    reach = np.arcsinh((np.array(view.x) - model.x_crit) / view.length)
    x = model.x_crit + view.length * np.sinh(rng.uniform(reach[0], reach[1], count))
    y, u = rng.uniform(*view.y, count), rng.uniform(0, model.u_max, count)
    z, rates = equations.marks
    means = equations.typical_means and dict.fromkeys(equations.typical_means, 0.3)
    crowd = means.get("surge", 0.0) if means else 0.0
    running, final = (
        view.closed_form * ou.surge_cost(model, y, crowd, end) for end in (False, True)
    )
    dates = np.linspace(0, model.horizon, 23)
    return [
        *(equations.running(t, x, y, u, means) - running for t in dates),
        equations.terminal(x, y, means) - final,
        equations.drift(x, y, u) + equations.net_income(y, u),
        equations.volatility(x, y, u),
        equations.loss(y[:200, None], z, u[:200, None]),
        equations.price_jumps,
        rates,
        np.array(equations.log_scarcity(means)),
        *(equations.aggregates(x, y, u).values() if means else ()),
    ]
