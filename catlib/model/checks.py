"""The refusal of a model that cannot be solved, with the method and the state that are to blame."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.arrays import Array, expand
from .calls import checked
from .equations import Equations
from .growth import FAR, power

#: Marks with a yearly rate below the first must not carry a share of the cost above the second.
_NEVER, _NOTICEABLE = 1e-9, 1e-2


def check(equations: Equations) -> None:
    """Raise unless the methods are sound and the expected cost is finite."""
    model = equations.model
    if model.x0 <= equations.barrier:
        raise ValueError(
            f"x0 = {model.x0:g} is not above ruin_level = {equations.barrier:g}: the firm is "
            "closed from the start, and pays cost_at_ruin(x0, y0)"
        )
    if equations.replaced:
        _check_methods(equations)
    _check_moments(equations)
    if equations.prices_may_jump and equations.marks[0].size:
        _check_price_jumps(equations)


def check_for_pole(name: str, cost: Callable[[Array], Array], x: float, unit: float) -> None:
    """Raise if ``cost`` grows like 1 / distance towards x, for then it has no mean."""
    distances = unit * np.array([1e-5, 1e-6, -1e-5, -1e-6])  # a survey places x to 1e-8
    near, further = (expand(cost(x + k * distances), distances) for k in (1, 1000))
    # Both tests are needed, as a cost that passes through 0 nearby also changes tenfold.
    if power(near) > 0.99 and abs(near).max() > 100 * abs(further).max():
        raise ValueError(f"the expected cost is infinite: {name} has a pole at x = {x:.4g}")


def _check_methods(equations: Equations) -> None:
    """Call every method on axes of different lengths, and again at single states."""
    model, jumps, means = equations.model, equations.jumps, equations.typical_means
    # Seven surpluses and marks, three prices and four hedges, so that no axis passes for another.
    x = model.x_crit + equations.unit * np.array([-30, -3, -0.7, -0.1, 0, 0.4, 8])[:, None, None]
    z = np.geomspace(jumps.edges[0], jumps.cutoff(0, _NEVER), 7)[:, None, None]
    y, u = (axis[..., 0] for axis in equations.far_states[1:])
    calls: dict[str, Callable[..., Any]] = {
        "retention": lambda x, y, z, u: checked("retention", model.retention, u=u),
        "hedging_cost": lambda x, y, z, u: checked("hedging_cost", model.hedging_cost, u=u),
        "shortfall": lambda x, y, z, u: checked("shortfall", model.shortfall, x=x),
        "surge": lambda x, y, z, u: checked("surge", model.surge, y=y),
        "drift": lambda x, y, z, u: equations.drift(x, y, u),
        "volatility": lambda x, y, z, u: equations.volatility(x, y, u),
        "loss": lambda x, y, z, u: equations.loss(y, z, u),
        "price_jump": lambda x, y, z, u: equations.price_jump(z),
        "running_cost": lambda x, y, z, u: equations.running(model.horizon / 2, x, y, u),
        "terminal_cost": lambda x, y, z, u: equations.terminal(x, y),
    }
    if equations.closes:
        calls["cost_at_ruin"] = lambda x, y, z, u: equations.cost_at_ruin(x, y)
    if means is not None:
        calls["coupling"] = lambda x, y, z, u: equations.coupling(0.0, x, y, u, means)
        calls["terminal_coupling"] = lambda x, y, z, u: equations.terminal(x, y, means)
        calls["aggregates"] = lambda x, y, z, u: sum(equations.aggregates(x, y, u).values())
        equations.log_scarcity(means)
    for name, call in calls.items():
        together = expand(call(x, y, z, u), x, y, u)
        for i, j, k in (1, 0, 1), (5, 2, 2):  # one state in deficit, and one not
            alone = call(x[i : i + 1], y[j : j + 1], z[i : i + 1], u[k : k + 1])
            if not np.allclose(together[i, j, k], alone, rtol=1e-6):
                raise ValueError(
                    f"{name} must treat each state alone, but its value at x = {x.flat[i]:g}, "
                    f"y = {y.flat[j]:g}, z = {z.flat[i]:g}, u = {u[k]:g} depends on the other "
                    "states in the arrays; use np.maximum, not np.max, and keep the shape"
                )


def _check_moments(equations: Equations) -> None:
    """The marks must have the moments that the cost and the income need."""
    model, jumps = equations.model, equations.jumps
    name, (left, _) = max(equations.powers.items(), key=lambda item: item[1][0])
    if not jumps.has_moment(equations.order):
        if model.family == "pareto" and "jumps" not in equations.replaced:
            cause = f"tau_j = 0 with alpha = {model.alpha:g}"
            remedy = f"set tau_j above 0, or alpha above {equations.order:g}"
        else:
            cause, remedy = f"the family of {model}", "choose a lighter or truncated law"
        raise ValueError(
            f"the expected cost is infinite: at x = {equations.far_states[0][1]:.0e} {name} grows "
            f"as the power {left:g} of the deficit, so that the loss needs the moment of order "
            f"{equations.order:g} of the marks, which {cause} does not have; {remedy}"
        )
    if not equations.compensated and jumps.head_index >= 1:
        raise ValueError(
            "the mean loss is infinite, as family has so many small marks, so no loss_income "
            "can match it; use pricing='compensated'"
        )


def _check_price_jumps(equations: Equations) -> None:
    """Prices must keep a finite variance, and the moments that the cost needs."""
    jumps, (z, rates), eta = equations.jumps, equations.marks, equations.price_jumps
    if math.isinf(jumps.rate):
        small = np.abs(equations.price_jump(1 / FAR[::-1]))
        if small.any() and power(small) <= jumps.head_index:
            raise ValueError(
                f"price_jump is {small[0]:g} at z = {1 / FAR[1]:g}, and such marks are so "
                "many that prices would rise without bound; make it vanish faster at z = 0"
            )
    log_stake = math.log(rates[-1]) + max(equations.growth[0], 1.0) * eta[-1]
    if jumps.atoms is None and rates[-1] < _NEVER and log_stake > math.log(_NOTICEABLE):
        raise ValueError(
            f"the expected cost is infinite: price_jump is {eta[-1]:g} at z = {z[-1]:g}, and "
            "prices rise faster with the mark than such marks become rare; let it level off"
        )
