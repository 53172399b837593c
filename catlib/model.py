"""The model: an insurer's surplus X, the log reconstruction cost Y, and the hedge u.

::

    dY = kappa (theta - Y) dt + sigma_i dB^I
    dX = (r X + premium - chi u^2/2) dt + sigma_x dB^X - e^Y z h(u) (J - nu)(dt, dz)

The insurer minimises the expected discounted cost of hedging, of high reconstruction prices and
of surplus below ``x_crit``.
"""

import dataclasses
import difflib
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array
from .errors import real
from .jumps import JumpMeasure, check_family, jump_measure

_POSITIVE = ("horizon", "kappa", "alpha", "z_min", "chi")
_EXPONENTS = ("m", "q")
_SIGNED = ("x0", "y0", "theta", "r", "premium", "x_crit")
_NOT_NUMBERS = ("family", "h", "pricing")


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """The parameters of one problem, in years and in units of initial capital.

    The defaults are the paper's simulation benchmark. A model is immutable and is checked when it
    is made; :meth:`replace` gives a changed copy.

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
        99.5% quantiles of that Pareto measure; or a frozen ``scipy.stats`` law of
        non-negative marks, which arrive at rate ``lambda_j``.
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

    def __post_init__(self) -> None:
        for name in FIELDS:
            if name in _NOT_NUMBERS:
                continue
            above = 0.0 if name in _POSITIVE else None
            floor = None if name in _POSITIVE + _SIGNED else 1.0 if name in _EXPONENTS else 0.0
            number = real(name, getattr(self, name), above=above, at_least=floor)
            object.__setattr__(self, name, number)
        if self.pricing not in ("compensated", "fixed"):
            raise ValueError(f"pricing must be 'compensated' or 'fixed', not {self.pricing!r}")
        check_family(self.family)
        if self.h is not None:
            self._check_h()

    def _check_h(self) -> None:
        if not callable(self.h):
            raise ValueError(f"h must be a function of the hedge, or None, not {self.h!r}")
        u = np.linspace(0.0, self.u_max, 257)
        with np.errstate(all="ignore"):
            share = self.retention(u)
        outside = ~((share >= -1e-12) & (share <= 1 + 1e-12))
        if outside.any():
            i = outside.argmax()
            raise ValueError(f"h must lie in [0, 1] up to u_max, but h({u[i]:g}) = {share[i]:g}")
        rising = np.diff(share) > 1e-12
        if rising.any():
            raise ValueError(f"h must not increase, but it does at u = {u[rising.argmax()]:g}")

    def __repr__(self) -> str:
        changed = (f for f in dataclasses.fields(self) if getattr(self, f.name) != f.default)
        shown = (f"{f.name}={_short(getattr(self, f.name))}" for f in changed)
        return f"Model({', '.join(shown)})"

    def replace(self, **changes: Any) -> "Model":
        """A copy with some fields changed, checked like a new model."""
        check_field_names(changes)
        return dataclasses.replace(self, **changes)

    @cached_property
    def jumps(self) -> JumpMeasure:
        """The measure nu of catastrophe marks."""
        return jump_measure(self.family, self.alpha, self.lambda_j, self.z_min, self.tau_j)

    def retention(self, u: ArrayLike) -> Array:
        """h(u): the share of a loss that a hedge u leaves with the insurer."""
        u = np.asarray(u, dtype=float)
        if self.h is None:
            return np.exp(-self.gamma * u)
        try:
            return np.broadcast_to(np.asarray(self.h(u), dtype=float), u.shape).copy()
        except (TypeError, ValueError):  # written for one number at a time
            return np.vectorize(self.h, otypes=[float])(u)

    def loss_income(self, y: ArrayLike, u: ArrayLike, mean_mark: float | None = None) -> Array:
        """Income per year set against catastrophe losses, on top of ``premium``.

        ``mean_mark`` stands in for the first moment of nu, for a scheme that has its own.
        """
        mean = self.jumps.moment(1) if mean_mark is None else mean_mark
        scale = np.exp(np.asarray(y, dtype=float)) * self.retention(u)
        if self.pricing == "fixed":
            long_run_price = math.exp(self.theta + self.sigma_i**2 / (4 * self.kappa))
            scale = np.full_like(scale, long_run_price * self.retention(0.0))
        return mean * scale

    def shortfall(self, x: ArrayLike) -> Array:
        """psi_S(x) = (x_crit - x)_+."""
        return np.maximum(self.x_crit - np.asarray(x, dtype=float), 0.0)

    def surge(self, y: ArrayLike) -> Array:
        """psi_D(y) = (e^y - e^theta)_+."""
        return np.maximum(np.exp(np.asarray(y, dtype=float)) - math.exp(self.theta), 0.0)

    def hedging_cost(self, u: ArrayLike) -> Array:
        """What a hedge u costs per year."""
        return 0.5 * self.chi * np.asarray(u, dtype=float) ** 2

    def running_cost(self, x: ArrayLike, y: ArrayLike, u: ArrayLike) -> Array:
        """The cost per year in state (x, y) under the hedge u, without the coupling."""
        penalties = self.zeta * self.surge(y) ** self.m + self.omega * self.shortfall(x) ** self.q
        return self.hedging_cost(u) + penalties

    def terminal_cost(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The cost of ending in state (x, y), without the coupling."""
        weak = self.terminal_omega * self.shortfall(x) ** 2
        return weak + self.terminal_zeta * self.surge(y) ** 2

    @property
    def growth(self) -> float:
        """The power at which the cost grows as surplus falls."""
        return max(self.q if self.omega else 1.0, 2.0 if self.terminal_omega else 1.0)


FIELDS = tuple(field.name for field in dataclasses.fields(Model))


def check_field_names(names: Any) -> None:
    """Raise if one of ``names`` is not a field of :class:`Model`."""
    for name in names:
        if name not in FIELDS:
            close = difflib.get_close_matches(str(name), FIELDS, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"it has {', '.join(FIELDS)}"
            raise ValueError(f"Model has no field {name!r}; {hint}")


def check_solvable(model: Model) -> None:
    """Raise unless ``model`` is a :class:`Model` whose expected cost is finite."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a catlib.Model, not {model!r}")
    if math.isfinite(model.jumps.moment(model.growth)):
        return
    if model.family == "pareto":
        cause = f"tau_j = 0 with alpha = {model.alpha:g}"
        remedy = f"set tau_j above 0, or alpha above {model.growth:g}"
    else:
        cause, remedy = f"family = {_short(model.family)}", "choose a lighter or truncated law"
    raise ValueError(
        f"the expected cost is infinite: it grows as the power {model.growth:g} of a loss "
        f"(q = {model.q:g}, and 2 at the horizon), a moment that {cause} does not have; {remedy}"
    )


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    if hasattr(value, "dist"):
        arguments = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    return getattr(value, "__name__", repr(value))
