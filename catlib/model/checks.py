"""The refusal of a model that cannot be solved, with the method and the state that are to blame."""

import math

import numpy as np

from .._support.arrays import Array, expand
from .calls import Method, checked
from .equations import Equations
from .growth import FAR, far_states, power

#: A yearly rate at which marks never come.
_NEVER = 1e-9
#: The share of the cost that such marks must not exceed.
_NOTICEABLE = 1e-2


def check(equations: Equations) -> None:
    """Raise unless the methods are sound and the expected cost is finite."""
    model = equations.model
    if model.x0 <= equations.barrier:
        raise ValueError(
            f"x0 = {model.x0:g} is not above ruin_level = {equations.barrier:g}: the firm is "
            "closed from the start, and pays cost_at_ruin(x0, y0)"
        )
    if not equations.standard:
        _check_methods(equations)
    _check_moments(equations)
    if equations.prices_may_jump and equations.marks[0].size:
        _check_price_jumps(equations)


def check_for_pole(name: str, cost: Method, x: float, unit: float) -> None:
    """Raise if ``cost`` grows like 1 / distance towards x, for then it has no mean."""
    distances = unit * np.array([1e-5, 1e-6, -1e-5, -1e-6])  # a survey places x to 1e-8
    near = expand(cost(x + distances), distances)
    further = cost(x + 1000 * distances)
    # Both tests are needed, as a cost that passes through 0 nearby also changes tenfold.
    if power(near) > 0.99 and abs(near).max() > 100 * abs(further).max():
        raise ValueError(f"the expected cost is infinite: {name} has a pole at x = {x:.4g}")


def trial_calls(equations: Equations, x: Array, y: Array, z: Array, u: Array) -> dict[str, Array]:
    """Each method of the state, by name. The parts come first, so that they take their blame."""
    model = equations.model
    return {
        "retention": checked("retention", model.retention, u=u),
        "hedging_cost": checked("hedging_cost", model.hedging_cost, u=u),
        "shortfall": checked("shortfall", model.shortfall, x=x),
        "surge": checked("surge", model.surge, y=y),
        "drift": equations.drift(x, y, u),
        "volatility": equations.volatility(x, y, u),
        "loss": equations.loss(y, z, u),
        "price_jump": equations.price_jump(z),
        **equations.costs(model.horizon / 2, x, y, u),
    }


def _check_methods(equations: Equations) -> None:
    """Call every method on axes of different lengths, and again at single states."""
    jumps = equations.jumps
    equations.log_scarcity(equations.typical_means)
    # Seven surpluses and marks, three prices and four hedges, so that no axis passes for another.
    offsets = np.array([-30, -3, -0.7, -0.1, 0, 0.4, 8]).reshape(7, 1, 1)
    x = equations.model.x_crit + equations.unit * offsets
    z = np.geomspace(jumps.edges[0], jumps.cutoff(0, _NEVER), 7).reshape(7, 1, 1)
    y, u = (axis[..., 0] for axis in far_states(equations.model)[1:])
    together = trial_calls(equations, x, y, z, u)
    for i, j, k in (1, 0, 1), (5, 2, 2):  # one state in deficit, and one not
        for name, alone in trial_calls(equations, x[[i]], y[[j]], z[[i]], u[[k]]).items():
            if not np.allclose(expand(together[name], x, y, u)[i, j, k], alone, rtol=1e-6):
                raise ValueError(
                    f"{name} must treat each state alone, but its value at x = {x.flat[i]:g}, "
                    f"y = {y.flat[j]:g}, z = {z.flat[i]:g}, u = {u[k]:g} depends on the other "
                    "states in the arrays; use np.maximum, not np.max, and keep the shape"
                )


def _check_moments(equations: Equations) -> None:
    """The marks must have the moments that the cost and the income need."""
    model = equations.model
    order = equations.order
    if not model.jumps.has_moment(order):
        if equations.named_family and model.family == "pareto":
            cause = f"tau_j = 0 with alpha = {model.alpha:g}"
            remedy = f"set tau_j above 0, or alpha above {order:g}"
        else:
            cause = f"the family of {model}"
            remedy = "choose a lighter or truncated law"
        left, _, name = max(equations.powers, key=lambda powers: powers[0])
        raise ValueError(
            f"the expected cost is infinite: {name} grows as the power {left:g} of a large "
            f"deficit, so that the loss needs the moment of order {order:g} of the marks, "
            f"which {cause} does not have; {remedy}"
        )
    if not equations.compensated and model.jumps.head_index >= 1:
        raise ValueError(
            "the mean loss is infinite, as family has so many small marks, so no loss_income "
            "can match it; use pricing='compensated'"
        )


def _check_price_jumps(equations: Equations) -> None:
    """Prices must keep a finite variance, and the moments that the cost needs."""
    jumps = equations.jumps
    if math.isinf(jumps.rate):
        small = np.abs(equations.price_jump(1 / FAR[::-1]))
        if small.any() and power(small) <= jumps.head_index:
            raise ValueError(
                f"price_jump is {small[0]:g} at z = {1 / FAR[1]:g}, and such marks are so "
                "many that prices would rise without bound; make it vanish faster at z = 0"
            )
    z, rates = equations.marks
    eta = equations.price_jumps[-1]
    log_stake = math.log(rates[-1]) + max(equations.growth[0], 1.0) * eta
    if jumps.atoms is None and rates[-1] < _NEVER and log_stake > math.log(_NOTICEABLE):
        raise ValueError(
            f"the expected cost is infinite: price_jump is {eta:g} at z = {z[-1]:g}, and "
            "prices rise faster with the mark than such marks become rare; let it level off"
        )
