"""The measure nu of catastrophe marks: moments, samples and a positive quadrature rule.

The benchmark is a tempered Pareto measure on z >= z_min::

    nu(dz) = lambda_j alpha z_min^alpha z^(-1 - alpha) exp(-tau_j (z - z_min)) dz

Its mass, the arrival rate, is a little below ``lambda_j``, and is never renormalised.
"""

import abc
import dataclasses
import math
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .arrays import Array, scalar_or_array
from .errors import real, whole

FAMILIES = ("pareto", "lognormal", "weibull")
MATCHED_LEVELS = (0.95, 0.995)

_TAIL_LEVELS = np.array([0.5, 0.25, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
_FAR = 1e30  # marks this many times the median show whether the tail is a power law
_MOST_ATOMS = 5000


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class JumpRule:
    """Marks ``nodes`` that arrive at the positive rates ``weights``, and what that gets wrong.

    ``moment_errors[k]`` is the relative error in the moment of order k = 0 to 3 of the marks up to
    ``z_max``. ``omitted[k]`` is the share of that moment which lies above ``z_max``.
    """

    nodes: Array
    weights: Array
    z_max: float
    moment_errors: tuple[float, ...]
    omitted: tuple[float, ...]

    def __repr__(self) -> str:
        return (
            f"JumpRule({self.nodes.size} nodes up to z = {self.z_max:g}, largest moment error "
            f"{max(map(abs, self.moment_errors)):.0e}, omits {self.omitted[0]:.1e} of the mass "
            f"and {self.omitted[2]:.1%} of the second moment)"
        )


class JumpMeasure(abc.ABC):
    """A finite measure on the marks, in arrivals per year.

    A measure has either a ``density`` or, for a discrete law, ``atoms``.
    """

    intensity: float
    #: Moments of this order and above are infinite.
    tail_index: float
    #: The marks and their arrival rates, for a discrete law.
    atoms: tuple[Array, Array] | None = None

    @abc.abstractmethod
    def _shape(self, z: Array) -> Array:
        """The density for an intensity of one."""

    @abc.abstractmethod
    def _landmarks(self) -> Array:
        """Rising positive marks, between which the density has no narrow feature."""

    @abc.abstractmethod
    def quantile(self, level: ArrayLike) -> Any:
        """The size that a share ``level`` of the marks stay below."""

    @abc.abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Independent marks."""

    @property
    @abc.abstractmethod
    def rate(self) -> float:
        """The mass of the measure, in catastrophes per year."""

    def density(self, z: ArrayLike) -> Array:
        """The density of nu, which integrates to :attr:`rate`."""
        return self.intensity * self._shape(np.asarray(z, dtype=float))

    @cached_property
    def edges(self) -> Array:
        """Panels that cover the marks, on each of which the density is smooth in log z."""
        logs = np.log(self._landmarks())
        pieces = [
            np.linspace(a, b, 1 + math.ceil(b - a))[:-1]
            for a, b in zip(logs, logs[1:], strict=False)
        ]
        return np.exp(np.concatenate([*pieces, logs[-1:]]))

    def moment(self, order: float, above: float = 0.0) -> float:
        """The integral of z^order over the marks larger than ``above``; it may be infinite."""
        if self.intensity == 0:
            return 0.0
        if self.atoms is not None:
            z, w = self.atoms
            return float(w[z > above] @ z[z > above] ** order)
        if order == 0 and above == 0:
            return self.rate
        return self.intensity * self._integral(order, above)

    def _integral(self, order: float, above: float) -> float:
        if order >= self.tail_index - 1e-9:
            return math.inf
        edges = np.append(max(above, self.edges[0]), self.edges[self.edges > above])
        z, w = _log_gauss(edges, 16)
        w = w * self._shape(z)
        inside = np.exp(np.log(w[w > 0]) + order * np.log(z[w > 0])).sum()
        last = float(self._shape(edges[-1:])[0])
        if math.isinf(self.tail_index) or last == 0:
            return float(inside)
        beyond = math.exp(math.log(last) + (order + 1) * math.log(edges[-1]))
        return float(inside) + beyond / (self.tail_index - order)

    def cutoff(self, order: float, share: float) -> float:
        """A mark above which lies at most ``share`` of the moment of this order.

        For a power tail that needs more than the last of :attr:`edges`, it is that edge.
        """
        marks = self.edges if self.atoms is None else self.atoms[0]
        allowed = share * self.moment(order)
        if math.isinf(allowed):
            raise ValueError(f"the moment of order {order:g} is infinite, so no mark cuts it off")
        low, high = 0, marks.size - 1
        while low < high:
            middle = (low + high) // 2
            enough = self.moment(order, marks[middle]) <= allowed
            low, high = (low, middle) if enough else (middle + 1, high)
        return float(marks[low])

    def quadrature(self, nodes: int = 200, z_max: float = 20.0) -> JumpRule:
        """Gauss panels in log z for the marks up to ``z_max``; a discrete law keeps its atoms."""
        nodes, z_max = whole("nodes", nodes, at_least=1), real("z_max", z_max, above=0.0)
        smallest = self.edges[0] if self.atoms is None else self.atoms[0][0]
        if z_max <= smallest:
            raise ValueError(f"z_max must be above the smallest mark {smallest:g}, not {z_max:g}")
        if self.atoms is None:
            z, w = self._panels(nodes, z_max)
        else:
            z, w = (a[self.atoms[0] <= z_max] for a in self.atoms)
        fine_z, fine_w = self._panels(16 * self.edges.size, z_max) if self.atoms is None else (z, w)
        errors, omitted = [], []
        for k in range(4):
            total, tail = self.moment(k), self.moment(k, z_max)
            kept = total - tail if tail < total / 2 else fine_w @ fine_z**k
            errors.append(float(w @ z**k / kept - 1) if kept else 0.0)
            omitted.append(1.0 if math.isinf(total) else tail / total if total else 0.0)
        return JumpRule(z[w > 0], w[w > 0], z_max, tuple(errors), tuple(omitted))

    def _panels(self, nodes: int, z_max: float) -> tuple[Array, Array]:
        top = min(z_max, self.edges[-1])
        logs = np.log(np.append(self.edges[self.edges < top * (1 - 1e-12)], top))
        counts = [len(part) for part in np.array_split(range(nodes), math.ceil(nodes / 4))]
        at = np.linspace(0, logs.size - 1, len(counts) + 1)
        edges = np.exp(np.interp(at, np.arange(logs.size), logs))
        rules = [_log_gauss(edges[i : i + 2], count) for i, count in enumerate(counts)]
        z, w = np.concatenate(rules, axis=1)
        return z, w * self.density(z)


class TemperedPareto(JumpMeasure):
    """The paper's measure: a power law of index ``alpha``, damped beyond ``1 / tau``."""

    def __init__(self, alpha: float, intensity: float, z_min: float, tau: float) -> None:
        self.alpha, self.intensity, self.z_min, self.tau = alpha, intensity, z_min, tau
        self.tail_index = math.inf if tau else alpha

    def _shape(self, z: Array) -> Array:
        inside = np.maximum(z, self.z_min)
        power = self.alpha / inside * (self.z_min / inside) ** self.alpha
        return np.where(z >= self.z_min, power * np.exp(-self.tau * (inside - self.z_min)), 0.0)

    def _landmarks(self) -> Array:
        depth = -np.log(_TAIL_LEVELS)
        marks = self.z_min * np.exp(np.minimum(depth / self.alpha, math.log(_FAR)))
        if self.tau:
            marks = np.minimum(marks, self.z_min + depth / self.tau)
        last = self.z_min + 80 / self.tau if self.tau else self.z_min * _FAR
        return np.unique([self.z_min, *marks, last])

    @cached_property
    def acceptance(self) -> float:
        """The mass for an intensity of one: the chance that a Pareto proposal is accepted."""
        return self._integral(0, 0.0)

    @property
    def rate(self) -> float:
        return self.intensity * self.acceptance

    def quantile(self, level: ArrayLike) -> Any:
        from scipy.optimize import brentq

        def gap(log_z: float, p: float) -> float:
            return self._integral(0, math.exp(log_z)) - (1 - p) * self.acceptance

        bracket = math.log(self.z_min) - 1, math.log(self.edges[-1])
        roots = np.vectorize(lambda p: brentq(gap, *bracket, args=(p,), xtol=1e-14))
        return scalar_or_array(np.maximum(np.exp(roots(_levels(level))), self.z_min))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Pareto proposals, each accepted with probability exp(-tau (z - z_min))."""
        size = whole("size", size, at_least=0)
        parts, missing = [np.empty(0)], size
        while missing > 0:
            count = min(int(1.05 * missing / self.acceptance) + 16, 1 << 22)
            log_ratio = np.minimum(rng.standard_exponential(count) / self.alpha, 600.0)
            z = self.z_min * np.exp(log_ratio)
            parts.append(z[rng.random(count) < np.exp(-self.tau * (z - self.z_min))])
            missing -= parts[-1].size
        return np.concatenate(parts)[:size]


class MarkLaw(JumpMeasure):
    """Marks from the frozen :mod:`scipy.stats` distribution ``law``, at a given arrival rate."""

    def __init__(self, law: Any, rate: float) -> None:
        self.law, self.intensity, self.tail_index = law, rate, math.inf
        if hasattr(law, "pmf"):
            self.atoms = self._atoms()
        elif math.isinf(law.support()[1]):
            with np.errstate(all="ignore"):
                near, far = law.logpdf(law.median() * _FAR * np.array([0.1, 1.0]))
                index = (near - far) / math.log(10) - 1
            self.tail_index = float(index) if index < 50 else math.inf

    def _atoms(self) -> tuple[Array, Array]:
        low, high = self.law.support()
        listed = getattr(self.law.dist, "xk", None)
        z = low + (np.arange(_MOST_ATOMS) if listed is None else listed - listed.min())
        p = self.law.pmf(z)
        if z[-1] < high and 1 - p.sum() + p[-1] * _MOST_ATOMS**4 > 1e-9:
            raise ValueError(
                f"family has mass beyond its first {_MOST_ATOMS} values; use a continuous law"
            )
        kept = (p > 1e-30) & (z > 0)
        return z[kept].astype(float), self.intensity * p[kept]

    def _shape(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.law.pdf(z), nan=0.0, posinf=0.0)

    def _landmarks(self) -> Array:
        low, high = self.law.support()
        median = float(self.law.median())
        with np.errstate(all="ignore"):
            marks = np.append(self.law.ppf(_TAIL_LEVELS), self.law.isf(_TAIL_LEVELS))
        marks = marks[np.isfinite(marks)]
        if math.isinf(high):
            far = np.geomspace(marks.max(), max(median * _FAR, marks.max()), 100)
            high = far[np.count_nonzero(self._shape(far[:-1]) > 1e-200)]
        # Marks below a billionth of the median are left out of the panels: they move nothing.
        return np.unique(np.clip([*marks, high], max(low, 1e-9 * median), high))

    @property
    def rate(self) -> float:
        return self.intensity

    def quantile(self, level: ArrayLike) -> Any:
        return scalar_or_array(self.law.ppf(_levels(level)))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        marks = self.law.rvs(size=whole("size", size, at_least=0), random_state=rng)
        return np.asarray(marks, dtype=float)


def check_family(family: Any) -> None:
    """Raise unless ``family`` names a built-in measure or is one frozen law of marks."""
    if isinstance(family, str) and family in FAMILIES:
        return
    if not (hasattr(family, "dist") and hasattr(family, "support")):
        raise ValueError(
            f"family must be one of {', '.join(map(repr, FAMILIES))} or a frozen scipy.stats "
            f"law such as scipy.stats.gamma(2, scale=0.1), not {family!r}"
        )
    low, high = family.support()
    if np.ndim(low) or not (low >= 0 and high > 0):
        raise ValueError(
            "family must be one law of non-negative marks with valid parameters, "
            f"but its support is ({low}, {high})"
        )


def jump_measure(
    family: Any, alpha: float, lambda_j: float, z_min: float, tau_j: float
) -> JumpMeasure:
    """The measure that these fields of a model describe."""
    if not isinstance(family, str):
        return MarkLaw(family, lambda_j)
    pareto = TemperedPareto(alpha, lambda_j, z_min, tau_j)
    if family == "pareto":
        return pareto

    from scipy import stats

    # In both families log z is linear in a transform of the level; two quantiles fix the line.
    levels = np.array(MATCHED_LEVELS)
    scores = ndtri(levels) if family == "lognormal" else np.log(-np.log1p(-levels))
    slope, intercept = np.polyfit(scores, np.log(pareto.quantile(levels)), 1)
    if family == "lognormal":
        return MarkLaw(stats.lognorm(slope, scale=math.exp(intercept)), pareto.rate)
    return MarkLaw(stats.weibull_min(1 / slope, scale=math.exp(intercept)), pareto.rate)


def _log_gauss(edges: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights for dz, from a Gauss rule in log z on each panel."""
    v, w = _legendre(order)
    logs = np.log(edges)
    half = np.diff(logs)[:, None] / 2
    z = np.exp(logs[:-1, None] + half * (v + 1))
    return z.ravel(), (half * w * z).ravel()


_legendre = cache(leggauss)


def _levels(level: ArrayLike) -> Array:
    levels = np.asarray(level, dtype=float)
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")
    return levels
