"""A model's equations as the engines read them: called in one way, and checked at every call.

It also asks which methods a model has replaced, so that no engine has to. The answers become named
facts, such as ``scaled_loss``. Each only ever permits a shortcut that the benchmark's own formula
justifies, so a method that is replaced by an equal one costs time and nothing else.
"""

import inspect
import math
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array, elementwise, expand, floats
from .._support.quadrature import Rule
from .calls import Method, call, check_signature, checked, read_only, valid, with_date
from .growth import FAR, far_states, growth_powers, power, unit_of_surplus
from .model import METHODS, Means, Model, mean_loss, overrides
from .subclassing import NEWER_METHODS, drop_caches

_ROUNDING = 1e-12
#: The methods that state the coupling.
COUPLING = frozenset({"aggregates", "coupling", "terminal_coupling", "scarcity", "_crowding"})


class Equations:
    """The methods of ``model``; with ``coupled``, also those that act only in an equilibrium.

    Results are float arrays that broadcast with the arguments. An axis that a result lacks is one
    on which it does not depend. ``means=None`` stands for the single insurer. Only
    :meth:`cost_at_ruin` is ever asked about a surplus below the ruin level.
    """

    def __init__(self, model: Model, coupled: bool = False) -> None:
        if not isinstance(model, Model):
            raise ValueError(f"model must be a catlib.Model, not {model!r}")
        drop_caches(model, vars(model))  # they may rest on a global variable that has changed
        self.model = model
        self.coupled = coupled
        self.jumps = model.jumps
        self.unit = unit_of_surplus(model)
        #: The names of the methods that are not the benchmark's.
        self.replaced = replaced = {name for name in METHODS if overrides(model, name)}
        replaced -= {name for name in NEWER_METHODS if not callable(getattr(model, name))}
        for name in replaced:
            if inspect.isfunction(METHODS[name]):
                check_signature(name, getattr(model, name), METHODS[name])

        #: The ruin level, which is never reached if the model has none.
        self.barrier = -math.inf if model.ruin_level is None else model.ruin_level
        self.closes = model.ruin_level is not None
        #: The weights on prices and the start cannot move the hedge, so one solve serves for all.
        self.shares_solves = not (replaced or self.closes)
        #: The equations are the paper's, so that their breaks and scales are known in advance.
        self.standard = self.shares_solves and model.h is None
        #: The running cost takes the date. :attr:`dated` asks that of the coupling too.
        self.timed = "t" in inspect.signature(model.running_cost).parameters
        self.seasonal = "arrival_factor" in replaced
        #: The loss is the mark times a function of y and u.
        self.scaled_loss = "loss" not in replaced
        self.own_income = "loss_income" in replaced
        #: Income always equals the mean loss, so that :meth:`net_income` is 0.
        self.compensated = model.pricing == "compensated" and not self.own_income
        #: The marks are from a family with a name, whose density is smooth above its first mark.
        self.named_family = isinstance(model.family, str) and "jumps" not in replaced
        self.prices_may_jump = "price_jump" in replaced
        #: An industry would move prices; and there is one that may.
        self.own_scarcity = "scarcity" in replaced
        self.scarce = coupled and self.own_scarcity
        #: The coupling may depend on the hedge, or on the date other than through the means.
        self.own_coupling = coupled and bool({"coupling", "_crowding"} & replaced)

    def drift(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> Array:
        """b. The whole drift, under compensated jumps, is this plus :meth:`net_income`."""
        return checked("drift", self.model.drift, x=self._open(x), y=y, u=u)

    def net_income(
        self, y: ArrayLike, u: ArrayLike, factor: float = 1.0, mean_factor: float = 1.0
    ) -> Array:
        """The loss income less the mean loss, when nu is multiplied by ``factor``.

        A fixed premium follows the ``mean_factor`` of the horizon. Like the loss, this is read at
        y + log P.
        """
        if self.compensated:
            return np.zeros(())
        income = checked("loss_income", self.model.loss_income, y=y, u=u)
        loss = self.mean_loss(y, u) if factor else 0.0
        income_factor = mean_factor if self.model.pricing == "fixed" else factor
        return income_factor * income - factor * loss

    def mean_loss(self, y: ArrayLike, u: ArrayLike) -> Array:
        """The integral of the loss over nu."""
        return checked("loss", partial(mean_loss, self.model), y=y, u=u)

    def volatility(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> Array:
        """sigma."""
        return checked("volatility", self.model.volatility, x=self._open(x), y=y, u=u)

    def loss(self, y: ArrayLike, z: ArrayLike, u: ArrayLike) -> Array:
        """l, which is not negative."""
        losses = checked("loss", self.model.loss, least=-_ROUNDING, y=y, z=z, u=u)
        return np.maximum(losses, 0.0)

    def price_jump(self, z: ArrayLike) -> Array:
        """eta, at each mark."""
        return expand(checked("price_jump", self.model.price_jump, z=z), z)

    def arrival_factor(self, t: ArrayLike) -> Array:
        """The factor on nu at each date. The method may be written for one date at a time."""
        factors = partial(elementwise, self._method("arrival_factor"))
        return np.maximum(checked("arrival_factor", factors, least=-_ROUNDING, t=t), 0.0)

    def price_diffusion(self, small: Rule) -> tuple[float, float]:
        """The drift and the variance that the ``small`` marks of ``jumps.split`` add to Y."""
        z, rates = small
        eta = self.price_jump(z)
        drift = rates @ eta
        index = self.jumps.head_index
        if z.size and eta[0] and index >= 0:
            # The first node has the variance of the marks below it, but too little of their mean.
            eta_power = np.log2(self.price_jump(2 * z[0]) / eta[0])
            drift += rates[0] * eta[0] * (2 - eta_power) / (eta_power - index)
        return float(drift), float(rates @ eta**2)

    def running(
        self, t: float, x: ArrayLike, y: ArrayLike, u: ArrayLike, means: Means | None = None
    ) -> Array:
        """f + F at the one date t."""
        method = partial(self._dated_cost, float(t)) if self.timed else self.model.running_cost
        cost = checked("running_cost", method, x=self._open(x), y=y, u=u)
        return cost if means is None else cost + self.coupling(t, x, y, u, means)

    def coupling(self, t: float, x: ArrayLike, y: ArrayLike, u: ArrayLike, means: Means) -> Array:
        """F at the one date t."""
        method = partial(_with_means, self.model.coupling, means, float(t))
        return checked("coupling", method, x=self._open(x), y=y, u=u)

    def terminal(self, x: ArrayLike, y: ArrayLike, means: Means | None = None) -> Array:
        """g + G."""
        x = self._open(x)
        cost = checked("terminal_cost", self.model.terminal_cost, x=x, y=y)
        if means is None:
            return cost
        coupling = partial(_with_means, self.model.terminal_coupling, means)
        return cost + checked("terminal_coupling", coupling, x=x, y=y)

    def cost_at_ruin(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The cost of closure on landing at x; above the ruin level, that of closure at it."""
        method = self._method("cost_at_ruin")
        return checked("cost_at_ruin", method, x=np.minimum(x, self.barrier), y=y)

    def aggregates(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> dict[str, Array]:
        """The quantities that the population averages, by name."""
        state = read_only(x=self._open(x), y=y, u=u)
        found = call("aggregates", self.model.aggregates, state)
        if not isinstance(found, Mapping):
            raise ValueError(f"aggregates must return a dict of arrays, not {found!r:.80}")
        return {name: valid(f"aggregates[{name!r}]", found[name], state) for name in found}

    def log_scarcity(self, means: Means | None) -> float:
        """log P."""
        if means is None:
            return 0.0
        price = call("scarcity", lambda: self.model.scarcity(means), {})
        if np.ndim(price) or not (isinstance(price, int | float | np.number | np.ndarray)):
            raise ValueError(f"scarcity must return one number, not {price!r}")
        if not 0 < price < math.inf:
            raise ValueError(f"scarcity must be positive and finite, but is {price} at {means}")
        return math.log(price)

    def costs(self, t: float, x: Array, y: Array, u: Array) -> dict[str, Array]:
        """Every cost that is in use, and the size of the aggregates, by the name of its method."""
        found = {"running_cost": self.running(t, x, y, u), "terminal_cost": self.terminal(x, y)}
        if self.closes:
            found["cost_at_ruin"] = self.cost_at_ruin(x, y)
        means = self.typical_means
        if means is not None:
            found["coupling"] = self.coupling(t, x, y, u, means)
            found["terminal_coupling"] = self.terminal(x, y, means)
            found["aggregates"] = floats(sum(map(abs, self.aggregates(x, y, u).values())))
        return found

    @property
    def middling_hedge(self) -> float:
        """A hedge to stand for the optimum before that is known. The benchmark's is near it."""
        return self.model.u_max / 3

    @cached_property
    def typical_means(self) -> dict[str, float] | None:
        """Means of a plausible size, at which to examine the coupling; None without one."""
        if not self.coupled:
            return None
        model = self.model
        nearby = np.array([-0.1, 0.0, 0.1])
        x = np.append(model.x0, model.x_crit + nearby * self.unit)[:, None]
        found = self.aggregates(x, model.y0 + nearby, self.middling_hedge)
        return {name: float(values.mean()) for name, values in found.items()}

    @cached_property
    def dated(self) -> bool:
        """Whether f + F may depend on the date, other than through the means."""
        if self.timed or not self.own_coupling:
            return self.timed
        try:  # the coupling always takes a date; it has no use for it if it accepts a mere object
            coupling: Any = self.model.coupling
            coupling(object(), *far_states(self.model), self.typical_means)
        except Exception:
            return True
        return False

    @cached_property
    def powers(self) -> list[tuple[float, float, str]]:
        """The :func:`.growth_powers` of each cost, at a few dates if it may depend on the date."""
        powers = []
        for t in np.linspace(0.0, self.model.horizon, 5 if self.dated else 1):
            powers += growth_powers(partial(self.costs, t), self.model)
        return powers

    @cached_property
    def growth(self) -> tuple[float, float]:
        """The largest powers of any cost as surplus falls, and as it rises; 0 if all level off."""
        left, right, _ = zip(*self.powers, strict=True)
        claimed = float(self.model.growth) if "growth" in self.replaced else 0.0
        return max(*left, claimed), max(right)

    @cached_property
    def loss_power(self) -> float:
        """The power at which the loss grows with the mark. It matters only under a power tail."""
        if self.scaled_loss or math.isinf(self.jumps.tail_index):
            return 1.0
        z = FAR * self.unit
        _, y, u = far_states(self.model)
        return power(expand(self.loss(y, z, u), z))

    @property
    def order(self) -> float:
        """The order of the moment of nu that the cost needs: 2 in the benchmark."""
        return max(self.growth[0], 1.0) * self.loss_power

    @cached_property
    def marks(self) -> Rule:
        """A coarse rule for nu, with bands half a unit of log z wide: good for sizing a domain."""
        return self.jumps.rule(0.5, self.order)

    @cached_property
    def price_jumps(self) -> Array:
        """eta at each of :attr:`marks`."""
        return self.price_jump(self.marks[0])

    @cached_property
    def _dated_cost(self) -> Method:
        return with_date(self.model.running_cost)

    def __getstate__(self) -> dict:
        """All but ``_dated_cost``: a function that was made on the spot cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_dated_cost"}

    def _method(self, name: str) -> Method:
        """One of the ``NEWER_METHODS``: the benchmark's, if the model's is only a number."""
        if name in self.replaced:
            return getattr(self.model, name)
        return partial(METHODS[name], self.model)

    def _open(self, x: ArrayLike) -> ArrayLike:
        return np.maximum(x, self.barrier) if self.closes else x


def _with_means(method: Method, means: Means, *state: Any) -> Any:
    return method(*state, means)
