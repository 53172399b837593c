"""The model: an insurer's surplus X, the log reconstruction cost Y, and the hedge u.

::

    dY = kappa (theta - Y) dt + sigma_i dB^I + price_jump(z) J(dt, dz)
    dX = drift(X, Y, u) dt + volatility(X, Y, u) dB^X - loss(Y, z, u) (J - nu)(dt, dz)

The insurer minimises the expected discounted running and terminal cost. This is the one place
where the equations are stated: every engine learns them from the methods of :class:`Model`.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Self, dataclass_transform

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array, elementwise, expand, floats
from .._support.errors import real
from .._support.quadrature import Rule, normal_rule
from . import subclassing
from .breaks import find_breaks
from .calls import checked, with_date
from .families import as_family, carries_its_rates, describe, jump_measure
from .growth import growth_powers
from .jumps import JumpMeasure

#: The population mean of each of ``Model.aggregates``, at one date.
Means = Mapping[str, float]

# What each field may be. One that is in none of these lists is a number of at least 0.
_POSITIVE = ("horizon", "kappa", "alpha", "z_min", "chi")
_EXPONENTS = ("m", "q")
_SIGNED = ("x0", "y0", "theta", "r", "premium", "x_crit", "ruin_level")
_NOT_NUMBERS = ("family", "h", "pricing")
_PARETO = ("alpha", "lambda_j", "z_min", "tau_j")

_ROUNDING = 1e-12
#: The width in log z of the bands on which a loss is averaged. It is exact for a smooth loss, and
#: right to about 1e-5 for one with a kink that moves with the price.
_BAND = 0.03


@dataclass_transform(frozen_default=True, kw_only_default=True)
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """The parameters of one problem, in years and in units of initial capital.

    The defaults are the paper's simulation benchmark. A model is immutable and is checked when it
    is made; :meth:`replace` gives a changed copy.

    To change the equations, subclass it and override any of its methods. They take arrays that
    broadcast, and may return anything that broadcasts with them. An annotated class attribute of
    the subclass is a new field, and needs no decorator.

    Parameters
    ----------
    horizon
        Length of the planning period.
    x0, y0
        Initial surplus and log reconstruction cost; in a population, their means.
    x0_sd, y0_sd
        Standard deviations of the initial state, which is normal with independent coordinates.
    kappa, theta, sigma_i
        Reversion speed, long-run level and volatility of the log reconstruction cost.
    r, premium, sigma_x
        Interest rate, net premium income and volatility of surplus between catastrophes.
    alpha, lambda_j, z_min, tau_j
        Tail index, intensity, smallest mark and tempering of the tempered Pareto measure.
    family
        ``"pareto"``; ``"lognormal"`` or ``"weibull"``, with the arrival rate and the 95% and
        99.5% quantiles of that Pareto measure; a ``scipy.stats`` law of non-negative marks,
        frozen or of the newer kind such as ``Mixture``, which arrive at rate ``lambda_j``;
        a function, the density of nu itself on z > 0,
        whose mass may be infinite; or a table of events, as a pair ``(losses, rates)`` or a
        DataFrame or dict with the columns ``"loss"`` and ``"rate"`` (per year). The last two carry
        their own rates, so the four fields above must be left alone.
    gamma, u_max
        A hedge u between 0 and ``u_max`` leaves the share ``exp(-gamma u)`` of each loss.
    h
        A non-increasing function of u with values in [0, 1], to replace ``exp(-gamma u)``.
    pricing
        ``"compensated"``: income always matches the current expected loss, as in the paper.
        ``"fixed"``: income matches the long-run expected loss without hedging, so the insurer
        keeps what a hedge saves. ``premium`` is earned on top of either.
    chi
        Hedging costs ``chi u^2 / 2`` a year, in surplus and in the objective.
    omega, x_crit, q
        Weak capital costs ``omega (x_crit - x)_+^q`` a year.
    zeta, m
        High prices cost ``zeta (e^y - e^theta)_+^m`` a year.
    delta
        Discount rate.
    terminal_omega, terminal_zeta
        Weights of ``(x_crit - x)_+^2`` and ``(e^y - e^theta)_+^2`` at the horizon.
    gamma_d, gamma_s
        Weights of the running mean field coupling through prices and through weak capital.
        Only an equilibrium uses them.
    terminal_gamma_d, terminal_gamma_s
        Weights of a coupling of the same form at the horizon.
    ruin_level
        The firm is closed when surplus first falls to this level or below. It then pays
        :meth:`cost_at_ruin`, and nothing more. With None it trades on in deficit, as in the paper.
    """

    horizon: float = 5.0
    x0: float = 1.0
    y0: float = 0.0
    x0_sd: float = 0.0
    y0_sd: float = 0.0
    kappa: float = 7.07
    theta: float = 0.0
    sigma_i: float = 0.20
    r: float = 0.03
    premium: float = 0.08
    sigma_x: float = 0.10
    alpha: float = 1.71
    lambda_j: float = 0.30
    z_min: float = 0.05
    tau_j: float = 0.10
    family: Any = "pareto"
    gamma: float = 1.0
    u_max: float = 2.0
    h: Callable[[Any], Any] | None = None
    pricing: str = "compensated"
    chi: float = 0.04
    omega: float = 4.0
    x_crit: float = 0.5
    q: float = 2.0
    zeta: float = 0.5
    m: float = 2.0
    delta: float = 0.03
    terminal_omega: float = 2.0
    terminal_zeta: float = 0.5
    gamma_d: float = 0.25
    gamma_s: float = 0.5
    terminal_gamma_d: float = 0.0
    terminal_gamma_s: float = 0.0
    ruin_level: float | None = None

    def __init_subclass__(cls) -> None:
        subclassing.prepare(cls, Model, METHODS)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name = field.name
            value = getattr(self, name)
            if name in FIELDS:
                object.__setattr__(self, name, _checked_field(name, value))
            elif field.type in (float, "float") and value is not None and not _is_number(value):
                raise ValueError(f"{name} must be a number, not {value!r}")
        if self.pricing not in ("compensated", "fixed"):
            raise ValueError(f"pricing must be 'compensated' or 'fixed', not {self.pricing!r}")
        object.__setattr__(self, "family", as_family(self.family))
        for name in _PARETO:
            if getattr(self, name) != getattr(Model, name) and carries_its_rates(self.family):
                raise ValueError(
                    f"{name} has no effect when family is a density or a table of events, "
                    "which carries its own rates; change those, and leave it at its default"
                )
        if self.h is not None:
            self._check_h()

    def _check_h(self) -> None:
        if not callable(self.h):
            raise ValueError(f"h must be a function of the hedge, or None, not {self.h!r}")
        u = np.linspace(0.0, self.u_max, 257)
        with np.errstate(all="ignore"):
            share = self.retention(u)
        for hedge, left in zip(u, share, strict=True):
            if not -_ROUNDING <= left <= 1 + _ROUNDING:
                raise ValueError(f"h must lie in [0, 1] up to u_max, but h({hedge:g}) = {left:g}")
        rising = np.diff(share) > _ROUNDING
        if rising.any():
            raise ValueError(f"h must not increase, but it does at u = {u[rising.argmax()]:g}")

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            default = getattr(type(self), field.name, None)
            if not np.array_equal(value, default):  # type: ignore[arg-type]
                shown.append(f"{field.name}={describe(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new model."""
        subclassing.check_field_names(changes, self)
        return dataclasses.replace(self, **changes)

    def __getstate__(self) -> dict:
        """A pickle holds the fields, and none of what was computed from them."""
        return subclassing.drop_caches(self, dict(vars(self)))

    def __setstate__(self, state: dict) -> None:
        """An older pickle may hold caches, which are dropped, or lack a field, which defaults."""
        state.pop("_marks", None)  # a cache of the release ab09479
        vars(self).update(subclassing.defaults(self) | subclassing.drop_caches(self, state))

    @cached_property
    def jumps(self) -> JumpMeasure:
        """The measure nu of catastrophe marks."""
        return jump_measure(self.family, self.alpha, self.lambda_j, self.z_min, self.tau_j)

    def drift(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> Array:
        """b: what surplus gains a year, before catastrophes and :meth:`loss_income`."""
        return self.r * floats(x) + self.premium - self.hedging_cost(u)

    def volatility(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> Any:
        """sigma: the volatility of surplus between catastrophes."""
        return self.sigma_x

    def loss(self, y: ArrayLike, z: ArrayLike, u: ArrayLike) -> Array:
        """l: what a catastrophe of mark z costs, at the log price y just before it."""
        return np.exp(floats(y)) * self.retention(u) * floats(z)

    def price_jump(self, z: ArrayLike) -> Any:
        """eta: the jump of the log price at a catastrophe of mark z. It has no compensator."""
        return 0.0

    def running_cost(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> Array:
        """f: the cost per year, without the coupling. An override may add a parameter ``t``."""
        penalties = self.zeta * self.surge(y) ** self.m + self.omega * self.shortfall(x) ** self.q
        return self.hedging_cost(u) + penalties

    def terminal_cost(self, x: ArrayLike, y: ArrayLike) -> Array:
        """g: the cost of ending in state (x, y), without the coupling."""
        weak = self.terminal_omega * self.shortfall(x) ** 2
        return weak + self.terminal_zeta * self.surge(y) ** 2

    def cost_at_ruin(self, x: ArrayLike, y: ArrayLike) -> Array:
        """What closure costs, at the surplus x on which the firm lands and the log price then."""
        return self.terminal_cost(x, y)

    def arrival_factor(self, t: ArrayLike) -> Any:
        """The factor on nu at the date t, for seasons or trends. It may be 0, and may jump."""
        return 1.0

    def aggregates(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> dict[str, Any]:
        """The quantities whose population means an equilibrium tracks, by name."""
        return {"weak": self.shortfall(x), "surge": self.surge(y)}

    def coupling(self, t: float, x: ArrayLike, y: ArrayLike, u: ArrayLike, means: Means) -> Any:
        """F: the cost per year that depends on the ``means`` of the aggregates at time t."""
        return self._crowding(self.gamma_s, self.gamma_d, x, y, means)

    def terminal_coupling(self, x: ArrayLike, y: ArrayLike, means: Means) -> Any:
        """G: the cost at the horizon that depends on the ``means`` then."""
        return self._crowding(self.terminal_gamma_s, self.terminal_gamma_d, x, y, means)

    def scarcity(self, means: Means) -> float:
        """P: the factor by which the industry raises prices. A loss is l(y + log P, z, u)."""
        return 1.0

    def _crowding(self, weak: float, surge: float, x: ArrayLike, y: ArrayLike, means: Means) -> Any:
        # A mean whose weight is 0 is not read, so that a subclass need not keep it.
        in_x = weak * means["weak"] * self.shortfall(x) if weak else 0.0
        in_y = surge * means["surge"] * self.surge(y) if surge else 0.0
        return in_x + in_y

    def retention(self, u: ArrayLike) -> Array:
        """h(u): the share of a loss that a hedge u leaves with the insurer."""
        u = floats(u)
        return np.exp(-self.gamma * u) if self.h is None else elementwise(self.h, u)

    def loss_income(self, y: ArrayLike, u: ArrayLike, mean_mark: float | None = None) -> Array:
        """Income per year set against catastrophe losses, on top of :meth:`drift`.

        ``mean_mark`` stands in for the first moment of nu, for a scheme that has its own. The
        engines multiply the income by :meth:`arrival_factor` or, under fixed pricing, by that
        factor's mean over the horizon.
        """
        if self.pricing == "fixed":
            income = np.full(np.broadcast(y, u).shape, self._long_run_loss)
        else:
            income = mean_loss(self, y, u)
        if mean_mark is None or not self.jumps.moment(1):
            return income
        return income * (mean_mark / self.jumps.moment(1))

    @cached_property
    def _long_run_loss(self) -> float:
        """The mean loss without a hedge, if Y is normal with its long-run mean and variance."""
        z, rates = self.fine_marks
        eta = expand(self.price_jump(z), z)
        mean = self.theta + rates @ eta / self.kappa
        sd = math.sqrt((self.sigma_i**2 + rates @ eta**2) / (2 * self.kappa))
        scores, weights = normal_rule(24)
        return float(weights @ expand(mean_loss(self, mean + sd * scores, 0.0), scores))

    @cached_property
    def fine_marks(self) -> Rule:
        # For mean_loss: a fine rule for nu, cut at the marks where the unhedged loss breaks.
        order = float(self.jumps.has_moment(1.0))
        z, rates = self.jumps.rule(_BAND, order)
        if not z.size or self.jumps.atoms is not None:
            return z, rates

        def profile(logs: Array) -> Array:
            loss = checked("loss", self.loss, y=self.theta, z=np.exp(logs), u=0.0)
            return np.array([expand(loss, logs)])

        cuts = find_breaks(profile, (math.log(z[0]), math.log(z[-1]))).all
        return self.jumps.rule(_BAND, order, np.exp(cuts))

    def shortfall(self, x: ArrayLike) -> Array:
        """psi_S(x) = (x_crit - x)_+."""
        return np.maximum(self.x_crit - floats(x), 0.0)

    def surge(self, y: ArrayLike) -> Array:
        """psi_D(y) = (e^y - e^theta)_+."""
        return np.maximum(np.exp(floats(y)) - math.exp(self.theta), 0.0)

    def hedging_cost(self, u: ArrayLike) -> Array:
        """What a hedge u costs per year."""
        return 0.5 * self.chi * floats(u) ** 2

    @cached_property
    def growth(self) -> float:
        """The power at which the cost grows as surplus falls, and at least 1. It is measured."""
        running = partial(with_date(self.running_cost), 0.0)

        def costs(x: Array, y: Array, u: Array) -> dict:
            return {
                "running_cost": checked("running_cost", running, x=x, y=y, u=u),
                "terminal_cost": checked("terminal_cost", self.terminal_cost, x=x, y=y),
            }

        left, _, _ = max(growth_powers(costs, self))
        return max(left, 1.0)


FIELDS = tuple(Model.__dataclass_fields__)
#: The methods as this file defines them, to tell which ones a model has replaced.
METHODS = {
    name: member
    for name, member in vars(Model).items()
    if (callable(member) or isinstance(member, cached_property)) and not name.startswith("__")
}
subclassing.open_up(Model)


def overrides(model: Model, name: str) -> bool:
    """Whether a parent, or an assignment to the class or to ``model``, has replaced a method."""
    assigned = inspect.isfunction(METHODS[name]) and name in vars(model)
    return assigned or getattr(type(model), name) is not METHODS[name]


def mean_loss(model: Model, y: ArrayLike, u: ArrayLike) -> Array:
    """The compensator: the integral of ``model.loss`` over nu."""
    if not overrides(model, "loss"):  # it is then a multiple of the mark
        return model.jumps.moment(1) * model.loss(y, 1.0, u)
    z, rates = model.fine_marks
    y = floats(y)[..., None]
    u = floats(u)[..., None]
    return expand(model.loss(y, z, u), y, z, u) @ rates


def _checked_field(name: str, value: Any) -> Any:
    """The ``value`` of a field of Model, as a float if it is to be a number."""
    if name in _NOT_NUMBERS or (name == "ruin_level" and value is None):
        return value
    if name in _SIGNED:
        return real(name, value)
    if name in _POSITIVE:
        return real(name, value, above=0.0)
    return real(name, value, at_least=1.0 if name in _EXPONENTS else 0.0)


def _is_number(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "fiu" and not np.isnan(value).any()
