"""A model's equations as the engines read them: called in one way, and checked at every call.

What an engine needs to know about a model beyond its values, such as how fast its cost grows, is
measured here. The user declares nothing, and so cannot declare it wrongly.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array
from .._support.quadrature import Rule, bends
from .model import Means, Model, mean_loss, overrides

# A power is measured between these distances, where no lower power is left to disturb it.
_FAR = np.array([1e9, 1e10])


class Equations:
    """The methods of ``model``; with ``coupled``, also those that act only in an equilibrium.

    Results are float arrays that broadcast with the arguments. An axis that a result lacks is one
    on which it does not depend. ``means=None`` stands for the single insurer.
    """

    def __init__(self, model: Model, coupled: bool = False) -> None:
        if not isinstance(model, Model):
            raise ValueError(f"model must be a catlib.Model, not {model!r}")
        self.model, self.coupled, self.jumps = model, coupled, model.jumps
        self.overrides = overrides(model)
        self._parameters = dict(inspect.signature(model.running_cost).parameters)
        #: Whether the running cost takes the time.
        self.timed = "t" in self._parameters
        #: Whether income always equals the mean loss, so that :meth:`net_income` is 0.
        self.compensated = model.pricing == "compensated" and "loss_income" not in self.overrides

    def drift(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> Array:
        """b. The whole drift, under compensated jumps, is this plus :meth:`net_income`."""
        return _checked("drift", self.model.drift, x=x, y=y, u=u)

    def net_income(self, y: ArrayLike, u: ArrayLike) -> Array:
        """The loss income less the mean loss. Like the loss, it is read at y + log P."""
        if self.compensated:
            return np.zeros(())
        income = _checked("loss_income", self.model.loss_income, y=y, u=u)
        return income - _checked("loss", lambda y, u: mean_loss(self.model, y, u), y=y, u=u)

    def volatility(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> Array:
        """sigma."""
        return _checked("volatility", self.model.volatility, x=x, y=y, u=u)

    def loss(self, y: ArrayLike, z: ArrayLike, u: ArrayLike) -> Array:
        """l, which is not negative."""
        return np.maximum(_checked("loss", self.model.loss, least=-1e-12, y=y, z=z, u=u), 0.0)

    def price_jump(self, z: ArrayLike) -> Array:
        """eta."""
        return _checked("price_jump", self.model.price_jump, z=z)

    def price_diffusion(self, small: Rule) -> tuple[float, float]:
        """The drift and the variance that the ``small`` marks of ``jumps.split`` add to Y."""
        z, rates = small
        eta = self.price_jump(z) + 0 * z
        drift, index = rates @ eta, self.jumps.head_index
        if z.size and eta[0] and index >= 0:
            # The first node has the variance of the marks below it, but too little of their mean.
            power = np.log2(self.price_jump(2 * z[0]) / eta[0])
            drift += rates[0] * eta[0] * (2 - power) / (power - index)
        return float(drift), float(rates @ eta**2)

    def running(
        self, t: float, x: ArrayLike, y: ArrayLike, u: ArrayLike, means: Means | None = None
    ) -> Array:
        """f + F at the one date t."""
        cost = _checked("running_cost", self._running_cost(float(t)), x=x, y=y, u=u)
        return cost if means is None else cost + self.coupling(t, x, y, u, means)

    def coupling(self, t: float, x: ArrayLike, y: ArrayLike, u: ArrayLike, means: Means) -> Array:
        """F at the one date t."""
        method: Any = self.model.coupling
        return _checked("coupling", lambda *at: method(float(t), *at, means), x=x, y=y, u=u)

    def terminal(self, x: ArrayLike, y: ArrayLike, means: Means | None = None) -> Array:
        """g + G."""
        cost = _checked("terminal_cost", self.model.terminal_cost, x=x, y=y)
        if means is None:
            return cost
        method: Any = self.model.terminal_coupling
        return cost + _checked("terminal_coupling", lambda *at: method(*at, means), x=x, y=y)

    def aggregates(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> dict[str, Array]:
        """The quantities that the population averages, by name."""
        state = _as_arrays({"x": x, "y": y, "u": u})
        found = _call("aggregates", self.model.aggregates, state)
        if not isinstance(found, Mapping):
            raise ValueError(f"aggregates must return a dict of arrays, not {found!r:.80}")
        return {name: _valid(f"aggregates[{name!r}]", found[name], state) for name in found}

    def log_scarcity(self, means: Means | None) -> float:
        """log P."""
        if means is None:
            return 0.0
        price = _call("scarcity", lambda: self.model.scarcity(means), {})
        if np.ndim(price) or not (isinstance(price, int | float | np.number | np.ndarray)):
            raise ValueError(f"scarcity must return one number, not {price!r}")
        if not 0 < price < math.inf:
            raise ValueError(f"scarcity must be positive and finite, but is {price} at {means}")
        return math.log(price)

    @cached_property
    def typical_means(self) -> dict[str, float] | None:
        """Means of a plausible size, at which to examine the coupling; None without one."""
        if not self.coupled:
            return None
        model, step = self.model, np.array([-0.1, 0.0, 0.1])
        x = np.append(model.x0, model.x_crit + step * self.unit)[:, None]
        found = self.aggregates(x, model.y0 + step, model.u_max / 3)
        return {name: float(values.mean()) for name, values in found.items()}

    @property
    def unit(self) -> float:
        """The size of surplus that matters: 1, unless the model is not in units of capital."""
        return max(abs(self.model.x0), abs(self.model.x_crit)) or 1.0

    @cached_property
    def measured_growth(self) -> tuple[float, float]:
        """The largest powers at which a cost grows as surplus falls, and as it rises."""
        left, right = np.max([powers for _, powers in self._powers], axis=0)
        return float(left), float(right)

    @property
    def growth(self) -> tuple[float, float]:
        """:attr:`measured_growth`, unless the model claims more. 0 is a cost that levels off."""
        left, right = self.measured_growth
        return (max(left, self.model.growth) if "growth" in self.overrides else left), right

    @property
    def order(self) -> float:
        """The order of the moment of nu that the cost needs: 2 in the benchmark."""
        return max(self.growth[0], 1.0) * self.loss_power

    @cached_property
    def loss_power(self) -> float:
        """The power at which the loss grows with the mark. It matters only under a power tail."""
        if "loss" not in self.overrides or math.isinf(self.jumps.tail_index):
            return 1.0
        z, (y, u) = _FAR * self.unit, self._prices_and_hedges
        return _power(self.loss(y, z, u) + 0 * z)

    @cached_property
    def marks(self) -> Rule:
        """A coarse rule for nu, good for sizing a domain."""
        return self.jumps.rule(0.5, self.order)

    @cached_property
    def price_jumps(self) -> Array:
        """eta at each of :attr:`marks`."""
        z = self.marks[0]
        return self.price_jump(z) + np.zeros_like(z)

    def check(self) -> "Equations":
        """Raise, naming the method and the state, unless the model can be solved."""
        if self.overrides:
            self._check_methods()
        name, (power, _) = max(self._powers, key=lambda item: item[1][0])
        if self.jumps.intensity and self.order >= self.jumps.tail_index - 1e-9:
            model, far = self.model, self.model.x_crit - _FAR[0] * self.unit
            if model.family == "pareto" and "jumps" not in self.overrides:
                cause = f"tau_j = 0 with alpha = {model.alpha:g}"
                remedy = f"set tau_j above 0, or alpha above {self.order:g}"
            else:
                cause, remedy = f"the family of {model}", "choose a lighter or truncated law"
            raise ValueError(
                f"the expected cost is infinite: at x = {far:.0e} {name} grows as the power "
                f"{power:g} of the deficit, so that the loss needs the moment of order "
                f"{self.order:g} of the marks, which {cause} does not have; {remedy}"
            )
        if not self.compensated and self.jumps.head_index >= 1:
            raise ValueError(
                "the mean loss is infinite, as family has so many small marks, so no loss_income "
                "can match it; use pricing='compensated'"
            )
        if {"running_cost", "terminal_cost", "shortfall"} & self.overrides:
            self._check_poles()
        if "price_jump" in self.overrides:
            self._check_price_jumps()
        return self

    def _check_methods(self) -> None:
        """Call every method on axes of different lengths, and again at a single state."""
        model, means = self.model, self.typical_means
        x = model.x_crit + self.unit * np.array([-30, -3, -0.7, -0.1, 0, 0.4, 8])[:, None, None]
        z = np.geomspace(self.jumps.edges[0], self.jumps.cutoff(0, 1e-9), 7)[:, None, None]
        y, u = (axis[..., 0] for axis in self._prices_and_hedges)
        calls: dict[str, Callable[..., Any]] = {
            "retention": lambda x, y, z, u: _checked("retention", model.retention, u=u),
            "hedging_cost": lambda x, y, z, u: _checked("hedging_cost", model.hedging_cost, u=u),
            "shortfall": lambda x, y, z, u: _checked("shortfall", model.shortfall, x=x),
            "surge": lambda x, y, z, u: _checked("surge", model.surge, y=y),
            "drift": lambda x, y, z, u: self.drift(x, y, u),
            "volatility": lambda x, y, z, u: self.volatility(x, y, u),
            "loss": lambda x, y, z, u: self.loss(y, z, u),
            "price_jump": lambda x, y, z, u: self.price_jump(z),
            "running_cost": lambda x, y, z, u: self.running(model.horizon / 2, x, y, u),
            "terminal_cost": lambda x, y, z, u: self.terminal(x, y),
        }
        if means is not None:
            calls["coupling"] = lambda x, y, z, u: self.coupling(0.0, x, y, u, means)
            calls["terminal_coupling"] = lambda x, y, z, u: self.terminal(x, y, means)
            calls["aggregates"] = lambda x, y, z, u: sum(self.aggregates(x, y, u).values())
            self.log_scarcity(means)
        for name, call in calls.items():
            together = np.broadcast_to(call(x, y, z, u), np.broadcast(x, y, u).shape)
            for i, j, k in (1, 0, 1), (5, 2, 2):
                alone = call(x[i : i + 1], y[j : j + 1], z[i : i + 1], u[k : k + 1])
                if not np.allclose(together[i, j, k], alone, rtol=1e-6):
                    raise ValueError(
                        f"{name} must treat each state alone, but its value at x = {x.flat[i]:g}, "
                        f"y = {y.flat[j]:g}, z = {z.flat[i]:g}, u = {u[k]:g} depends on the other "
                        "states in the arrays; use np.maximum, not np.max, and keep the shape"
                    )

    def _check_poles(self) -> None:
        """A cost that grows like 1 / distance towards some surplus has no mean."""
        model, distances = self.model, self.unit * np.array([1e-5, 1e-6, -1e-5, -1e-6])
        edges = model.x_crit + self.unit * np.sinh(np.linspace(-4.1, 3, 24))
        costs: dict[str, Callable[[Array], Array]] = {
            "running_cost": lambda x: self.running(model.horizon / 2, x, model.theta, 0.0) + 0 * x,
            "terminal_cost": lambda x: self.terminal(x, model.theta) + 0 * x,
        }
        for name, cost in costs.items():
            for x in bends(cost, edges, self.unit / 100):
                near = cost(x + distances)
                if (
                    _power(near) > 0.99
                    and abs(near).max() > 100 * abs(cost(x + 1e3 * distances)).max()
                ):
                    raise ValueError(
                        f"the expected cost is infinite: {name} has a pole at x = {x:.4g}"
                    )

    def _check_price_jumps(self) -> None:
        """Prices must keep a finite variance, and the moments that the cost needs."""
        (z, rates), eta = self.marks, self.price_jumps
        if not z.size:
            return
        if math.isinf(self.jumps.rate):
            small = np.abs(self.price_jump(1 / _FAR[::-1]) + np.zeros(2))
            if small.any() and _power(small) <= self.jumps.head_index:
                raise ValueError(
                    f"price_jump is {small[0]:g} at z = {1 / _FAR[1]:g}, and such marks are so "
                    "many that prices would rise without bound; make it vanish faster at z = 0"
                )
        # A mark that comes once in a billion years must not carry a noticeable part of the cost.
        stake = math.log(rates[-1]) + max(self.growth[0], 1.0) * eta[-1]
        if self.jumps.atoms is None and rates[-1] < 1e-9 and stake > math.log(1e-2):
            raise ValueError(
                f"the expected cost is infinite: price_jump is {eta[-1]:g} at z = {z[-1]:g}, and "
                "prices rise faster with the mark than such marks become rare; let it level off"
            )

    @cached_property
    def _prices_and_hedges(self) -> tuple[Array, Array]:
        """A few states, indexed [y, u, 1]."""
        y = self.model.theta + np.array([-0.5, 0.0, 0.5])
        return y[:, None, None], self.model.u_max * np.array([0.0, 0.2, 0.5, 1.0])[:, None]

    @cached_property
    def _powers(self) -> list[tuple[str, list[float]]]:
        """For each cost, the powers at which it grows to the left and to the right."""
        model, means, (y, u) = self.model, self.typical_means, self._prices_and_hedges
        x = model.x_crit + self.unit * np.concatenate([[0.0], -_FAR, _FAR])
        dates = np.linspace(0.0, model.horizon, 5 if self.timed else 1)
        try:
            costs = [("running_cost", self.running(t, x, y, u)) for t in dates]
            costs += [("terminal_cost", self.terminal(x, y))]
            if means is not None:
                costs += [("coupling", self.coupling(t, x, y, u, means)) for t in dates]
                costs += [("terminal_coupling", self.terminal(x, y, means))]
                costs += [("aggregates", values) for values in self.aggregates(x, y, u).values()]
        except OverflowAt as error:
            raise ValueError(
                f"the expected cost is infinite, or cannot be computed: {error}. A cost may grow "
                "like a power of surplus, not faster; write a soft kink with np.logaddexp"
            ) from None
        rises = ((name, (cost + 0 * x) - (cost + 0 * x)[..., :1]) for name, cost in costs)
        return [(name, [_power(rise[..., 1:3]), _power(rise[..., 3:])]) for name, rise in rises]

    def _running_cost(self, t: float) -> Callable[..., Any]:
        """The running cost at t, wherever an override has put that parameter."""
        method: Any = self.model.running_cost
        if not self.timed:
            return method
        place = list(self._parameters).index("t")
        if place >= 3 or self._parameters["t"].kind is inspect.Parameter.KEYWORD_ONLY:
            return lambda *at: method(*at, t=t)
        return lambda *at: method(*at[:place], t, *at[place:])


class OverflowAt(ValueError):
    """A method returned an infinite value."""


def _power(pairs: Array) -> float:
    """The fastest growth among pairs of values, on the last axis, at points a factor 10 apart."""
    near, far = np.abs(pairs).reshape(-1, 2).T
    return round(float(np.log10(far[near > 0] / near[near > 0] + 1e-300).max(initial=0.0)), 6)


def _as_arrays(state: Mapping[str, ArrayLike]) -> dict[str, Array]:
    return {name: np.asarray(values, dtype=float) for name, values in state.items()}


def _checked(
    name: str, method: Callable[..., Any], least: float = -math.inf, **state: ArrayLike
) -> Array:
    arrays = _as_arrays(state)
    return _valid(name, _call(name, method, arrays), arrays, least)


def _call(name: str, method: Callable[..., Any], state: dict[str, Array]) -> Any:
    views = [values.view() for values in state.values()]
    for view in views:
        view.flags.writeable = False  # ``x -= 1`` in a method must not move the engine's nodes
    try:
        with np.errstate(all="ignore"):
            return method(*views)
    except KeyError as error:
        raise ValueError(
            f"{name} reads {error}, which is not there; an override of aggregates keeps the "
            "benchmark's means with super().aggregates(x, y, u) | {...}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if "positional argument" in str(error):
            raise ValueError(f"{name} must take the arguments of Model.{name}: {error}") from error
        shapes = ", ".join(f"{key} of shape {values.shape}" for key, values in state.items())
        raise ValueError(
            f"{name} must accept arrays that broadcast (use np.where in place of if), "
            f"but with {shapes or 'the means'} it gave: {error}"
        ) from error


def _valid(name: str, result: Any, state: dict[str, Array], least: float = -math.inf) -> Array:
    values, shape = np.asarray(result), np.broadcast(*state.values()).shape
    if values.dtype.kind not in "fiub":
        raise ValueError(f"{name} must return real numbers, not {result!r:.80}")
    pairs = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(
            f"{name} returned the shape {values.shape}, which does not broadcast to the shape "
            f"{shape} of its states ({', '.join(state)})"
        )
    values = values.astype(float, copy=False)
    if values.size and not (least < values.min() and values.max() < math.inf):
        wrong = np.broadcast_to(~((least < values) & (values < math.inf)), shape).argmax()
        value, *point = (np.broadcast_to(a, shape).flat[wrong] for a in (values, *state.values()))
        where = ", ".join(f"{key} = {at:g}" for key, at in zip(state, point, strict=True))
        kind = OverflowAt if math.isinf(value) else ValueError
        sign = "must not be negative, but " if -math.inf < value < 0 else ""
        raise kind(f"{name} {sign}returned {value:g} at {where}")
    return values
