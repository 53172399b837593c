"""The jump measures that the field ``family`` of a model can describe.

The benchmark is a tempered Pareto measure on z >= z_min::

    nu(dz) = lambda_j alpha z_min^alpha z^(-1 - alpha) exp(-tau_j (z - z_min)) dz

Its mass, the arrival rate, is a little below ``lambda_j``, and is never renormalised.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._support.arrays import TINY, Array, elementwise
from .._support.quadrature import Rule
from .breaks import find_breaks
from .jumps import JumpMeasure

FAMILIES = ("pareto", "lognormal", "weibull")
MATCHED_LEVELS = (0.95, 0.995)

#: The chances at whose quantiles a law's panels end, so that they follow it into its tails.
_TAIL_LEVELS = np.array([0.5, 0.25, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
_FAR = 1e30  # marks this many times the median show whether the tail is a power law
_NO_DENSITY = 1e-200  # a density below this is 0, whatever power of the mark multiplies it
_MOST_ATOMS = 100_000
#: Panels may misplace the first probability without refinement, and the second after it.
_PLACED, _MISPLACED = 1e-10, 1e-5


class _Continuous(JumpMeasure):
    """A measure with a density."""

    def _largest(self, most: float) -> tuple[JumpMeasure, float]:
        cut = self._mark_exceeded(most / self.intensity)
        return Density(self.density, cut), cut


class TemperedPareto(_Continuous):
    """The paper's measure: a power law of index ``alpha``, damped beyond ``1 / tau``."""

    def __init__(self, alpha: float, intensity: float, z_min: float, tau: float) -> None:
        self.alpha, self.intensity, self.z_min, self.tau = alpha, intensity, z_min, tau
        self.tail_index = math.inf if tau else alpha
        depth = -np.log(_TAIL_LEVELS)
        marks = z_min * np.exp(np.minimum(depth / alpha, math.log(_FAR)))
        if tau:
            marks = np.minimum(marks, z_min + depth / tau)
        # Tempering by exp(-80) leaves nothing of any moment that a cost could need.
        self.edges = _fill([z_min, *marks, z_min + 80 / tau if tau else z_min * _FAR])

    def _shape(self, z: Array) -> Array:
        inside = np.maximum(z, self.z_min)
        power = self.alpha / inside * (self.z_min / inside) ** self.alpha
        return np.where(z >= self.z_min, power * np.exp(-self.tau * (inside - self.z_min)), 0.0)

    @cached_property
    def acceptance(self) -> float:
        """The mass for an intensity of one: the chance that a Pareto proposal is accepted."""
        return self._integral(0, 0.0)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        """Pareto proposals, each accepted with probability exp(-tau (z - z_min))."""
        parts, missing = [np.empty(0)], size
        while missing > 0:
            # A few more than should suffice, in batches that fit in memory and cannot overflow.
            count = min(int(1.05 * missing / self.acceptance) + 16, 1 << 22)
            log_ratio = np.minimum(rng.standard_exponential(count) / self.alpha, 600.0)
            z = self.z_min * np.exp(log_ratio)
            parts.append(z[rng.random(count) < np.exp(-self.tau * (z - self.z_min))])
            missing -= parts[-1].size
        return np.concatenate(parts)[:size]


class MarkLaw(_Continuous):
    """Marks from the frozen continuous :mod:`scipy.stats` distribution ``law``, at a given rate."""

    def __init__(self, law: Any, rate: float) -> None:
        self.law, self.intensity, self.rate = law, rate, rate
        (low, high), median = law.support(), float(law.median())
        with np.errstate(all="ignore"):
            marks = np.append(law.ppf(_TAIL_LEVELS), law.isf(_TAIL_LEVELS))
            marks = marks[np.isfinite(marks)]
            if math.isinf(high):
                self.tail_index = _index(*law.logpdf(median * _FAR * np.array([0.1, 1.0])))
                far = np.geomspace(marks.max(), max(median * _FAR, marks.max()), 100)
                high = far[np.count_nonzero(self._shape(far[:-1]) > _NO_DENSITY)]
            # Marks below a billionth of the median are left out of the panels: they move nothing.
            self.edges = _fill(np.clip([*marks, high], max(low, 1e-9 * median), high))
            self._below = float(law.cdf(self.edges[0]))
            if self._misplaced().sum() > _PLACED:
                self.smooth = False
                self._resolve()
            if not (missed := self._misplaced().sum()) <= _MISPLACED:
                raise ValueError(
                    f"family has a density that misses its own distribution function by "
                    f"{missed:.1e}; if it has atoms or narrow spikes, give it as a table of events"
                )

    def _head(self, order: float) -> float:
        return self._below * self.edges[0] ** order

    def _misplaced(self) -> Array:
        """The probability that each panel gets wrong, by the law's own distribution function."""
        return np.abs(self._by_panel(0)[:-1] - np.diff(self.law.cdf(self.edges)))

    def _resolve(self) -> None:
        """Refine the panels where the density is rough, or hides mass between their nodes."""
        for _ in range(_MOST_ROUNDS):
            self.edges = _refine(self._shape, self.edges)
            del self._nodes  # which were cached for the old edges
            wrong = self._misplaced() > _MISPLACED / 100
            if not 0 < wrong.sum() < 100:  # so many would be a wrong density, not a narrow one
                return
            logs = np.log(self.edges)
            starts, _ = _quarters(logs[:-1][wrong], logs[1:][wrong])
            self.edges = np.union1d(self.edges, np.exp(starts))
        del self._nodes

    def _shape(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.law.pdf(z), nan=0.0, posinf=0.0)

    def _quantile(self, levels: Array) -> Array:
        return self.law.ppf(levels)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.law.rvs(size=size, random_state=rng), dtype=float)


class Density(_Continuous):
    """The measure with the density ``function``, on the marks larger than ``above``.

    It is searched between 1e-10 and 1e12, at marks less than a thousandth apart, and continues as
    a power of z beyond them.
    """

    smooth = False

    def __init__(self, function: Callable[[Any], Any], above: float = 0.0) -> None:
        self._function, self._above = function, above
        fine = np.geomspace(max(above, 1e-10), 1e12, 3 * 19_999 + 1)
        found = np.flatnonzero(self._shape(fine) > _NO_DENSITY)
        if not found.size:
            raise ValueError("family must be a density that is positive somewhere on z > 0")
        with np.errstate(all="ignore"):
            self.tail_index = _index(*np.log(self._shape(np.array([1e11, 1e12]))))
            if found[0] == 0 and not above:
                head = _index(*np.log(self._shape(np.array([1e-15, 1e-14]))))
                self.head_index = head if math.isfinite(head) else -math.inf
        if self.head_index >= 2:
            raise ValueError(
                f"family must have a finite second moment, but near 0 its density grows like "
                f"z^-{1 + self.head_index:g}"
            )
        # Panels of 150 points, an eighth in log z, from just below the support to just above it.
        support = fine[3 * max((found[0] - 1) // 3, 0) : 3 * (found[-1] // 3) + 4]
        edges = np.append(support[:-1:150], support[-1])

        def stake(logs: Array) -> Array:
            return np.array([self._shape(np.exp(logs)) * np.exp(2 * logs)])

        ends = math.log(support[0]), math.log(support[-1])
        cuts = find_breaks(stake, ends, panels=edges.size, scan=max(support.size, 100)).all
        self.edges = _refine(self._shape, np.union1d(edges, np.exp(cuts)))

    def _shape(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            density = np.where(z >= max(self._above, TINY), elementwise(self._function, z), 0.0)
        if (bad := ~(np.isfinite(density) & (density >= 0))).any():
            raise ValueError(
                "family must be a finite, non-negative density, "
                f"but at z = {z[bad].flat[0]:g} it is {density[bad].flat[0]:g}"
            )
        return density


class Events(JumpMeasure):
    """A table of events: each mark arrives at its own yearly rate, times ``intensity``."""

    smooth = False

    def __init__(self, marks: ArrayLike, rates: ArrayLike, intensity: float = 1.0) -> None:
        self._marks, same = np.unique(marks, return_inverse=True)
        self._rates, self.intensity = np.bincount(same, np.asarray(rates)), intensity
        self.rate = intensity * float(self._rates.sum())
        felt = (self._marks > 0) & (self._rates > 0)
        self.atoms = self._marks[felt], intensity * self._rates[felt].astype(float)
        self.edges = self._marks[felt] if felt.any() else np.ones(1)

    def _shape(self, z: Array) -> Array:
        raise ValueError("family is a table of events or a discrete law, and has no density")

    def _by_panel(self, order: float) -> Array:
        larger = (self._marks > self.edges[0]) & (self._rates > 0)
        return np.append(self._rates[larger] * self._marks[larger] ** order, 0.0)

    def _integral(self, order: float, above: float) -> float:
        larger = self._marks > above
        return float(self._rates[larger] @ self._marks[larger] ** order)

    def _pieces(self, cuts: Array, order: int = 0) -> Rule:
        kept = (self._marks <= cuts[-1]) & (self._rates > 0)
        return self._marks[kept], self.intensity * self._rates[kept]

    def _largest(self, most: float) -> tuple[JumpMeasure, float]:
        assert self.atoms is not None
        z, rates = self.atoms
        cut = z[np.count_nonzero(np.cumsum(rates[::-1]) > most) - 1]
        return Events(z, rates * (z > cut)), cut

    def _quantile(self, levels: Array) -> Array:
        below = np.cumsum(self._rates)
        return self._marks[np.searchsorted(below, levels * below[-1] * (1 - 1e-14))]

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._quantile(rng.random(size))


def jump_measure(
    family: Any, alpha: float, lambda_j: float, z_min: float, tau_j: float
) -> JumpMeasure:
    """The measure that these fields of a model describe."""
    if isinstance(family, EventTable):
        return Events(family.losses, family.rates)
    if hasattr(family, "dist"):
        return _discrete(family, lambda_j) if hasattr(family, "pmf") else MarkLaw(family, lambda_j)
    if hasattr(family, "icdf"):
        return _newer_law(family, lambda_j)
    if callable(family):
        return Density(family)
    return _named(family, alpha, lambda_j, z_min, tau_j)


@lru_cache(maxsize=64)
def _named(family: str, alpha: float, lambda_j: float, z_min: float, tau_j: float) -> JumpMeasure:
    """These depend on numbers alone, so models can share them."""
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


class EventTable:
    """A model's own, unchangeable copy of a table with the columns ``loss`` and ``rate``."""

    def __init__(self, losses: ArrayLike, rates: ArrayLike) -> None:
        self.losses, self.rates = columns = np.array([losses, rates], dtype=float)
        self.losses.flags.writeable = self.rates.flags.writeable = False
        for name, column in zip(("loss", "rate"), columns, strict=True):
            if (bad := ~(np.isfinite(column) & (column >= 0))).any():
                raise ValueError(f"row {bad.argmax()} has the {name} {column[bad][0]:g}")
        if columns.ndim != 2 or not (self.losses * self.rates).any():
            raise ValueError("it has no event with a positive loss and rate")

    def __repr__(self) -> str:
        return f"<{self.losses.size:,} events, {self.rates.sum():.4g} a year>"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, EventTable):
            return False
        return np.array_equal([self.losses, self.rates], [other.losses, other.rates])

    def __hash__(self) -> int:
        return hash(self.losses.tobytes())


def as_family(family: Any) -> Any:
    """``family`` as a model stores it; raise unless it is one of the things that it may be."""
    if isinstance(family, EventTable) or (isinstance(family, str) and family in FAMILIES):
        return family
    if hasattr(family, "keys") or isinstance(family, tuple | list):
        try:
            losses, rates = (family["loss"], family["rate"]) if hasattr(family, "keys") else family
            if isinstance(family, list) and isinstance(losses, tuple):
                raise ValueError("a list of tuples looks like rows, and not like two columns")
            return EventTable(losses, rates)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                "family must be, as a table of events, a pair (losses, rates) or have the columns "
                f"'loss' and 'rate', with equally many non-negative numbers, but: {error}"
            ) from None
    if callable(family) and not (hasattr(family, "rvs") or hasattr(family, "icdf")):
        return family
    if hasattr(family, "xk") or type(family).__name__ == "rv_histogram":
        family = family()  # these have no parameters left to freeze
    is_law = hasattr(family, "dist") or hasattr(family, "icdf")  # SciPy's older or newer kind
    if isinstance(family, type) or not (is_law and hasattr(family, "support")):
        raise ValueError(
            f"family must be one of {', '.join(map(repr, FAMILIES))}, a frozen scipy.stats law "
            "such as scipy.stats.gamma(2, scale=0.1), a function that gives the density of nu, "
            f"or a table of events (losses, rates), not {family!r}"
        )
    low, high = family.support()
    if np.ndim(low) or not (low >= 0 and high > 0):
        raise ValueError(
            "family must be one law of non-negative marks with valid parameters, "
            f"but its support is ({low}, {high})"
        )
    return family


def carries_its_rates(family: Any) -> bool:
    """Whether a stored ``family`` is a density or a table, and so has no use for ``lambda_j``."""
    return isinstance(family, EventTable) or (callable(family) and not hasattr(family, "support"))


def describe(value: Any) -> str:
    """A field's value, such as a family, in a few characters."""
    if isinstance(value, float):
        return f"{value:g}"
    if hasattr(value, "dist"):
        arguments = [*map(str, value.args), *(f"{k}={v}" for k, v in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    return getattr(value, "__name__", " ".join(repr(value).split()))


class _OlderNames:
    """One of SciPy's newer distributions, such as ``Mixture``, with the methods of a frozen law."""

    def __init__(self, law: Any) -> None:
        self._law, self.ppf, self.isf = law, law.icdf, law.iccdf
        self.support, self.median = law.support, law.median
        self.pdf, self.logpdf, self.cdf = law.pdf, law.logpdf, law.cdf

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self._law.sample(size, rng=random_state)


def _newer_law(law: Any, rate: float) -> JumpMeasure:
    if not np.isinf(law.pdf(law.median())):  # SciPy gives an atom an infinite density
        return MarkLaw(_OlderNames(law), rate)
    values = law.support()[0] + np.arange(_MOST_ATOMS, dtype=float)
    return _atoms(values, law.pmf(values), float(law.mean()), rate)


def _discrete(law: Any, rate: float) -> Events:
    """The atoms of a discrete law, found without testing a shifted mark for equality."""
    dist, keywords = law.dist, dict(law.kwds)
    shapes, rest = law.args[: dist.numargs], law.args[dist.numargs :]
    shift = keywords.pop("loc", rest[0] if rest else 0.0)
    if hasattr(dist, "xk"):
        values, chances = dist.xk, dist.pk
    else:
        values = dist.support(*shapes, **keywords)[0] + np.arange(_MOST_ATOMS)
        chances = dist.pmf(values, *shapes, **keywords)
        if not chances[-1] * _MOST_ATOMS**4 <= 1e-9:  # about the third moment of the rest
            raise ValueError(
                f"family has mass beyond its first {_MOST_ATOMS:,} values; use a continuous law"
            )
    return _atoms(values + float(shift), chances, law.mean(), rate)


def _atoms(marks: Array, chances: Array, mean: float, rate: float) -> Events:
    """A discrete law as a table, if its atoms give back the law's own mass and ``mean``."""
    found, own = [chances.sum(), chances @ marks], [1.0, mean]
    if not np.allclose(found, own, rtol=1e-6, atol=0):
        raise ValueError(
            f"family has values with the mass {found[0]:.6g} and the mean {found[1]:.6g}, but its "
            f"own mean is {own[1]:.6g}; give it as a table of events"
        )
    return Events(marks[chances > 1e-30], chances[chances > 1e-30], rate)


def _index(near: float, far: float) -> float:
    """The a of a density like z^(-1 - a), from its logarithms at two marks a factor 10 apart."""
    index = round(float((near - far) / math.log(10) - 1), 9)
    return index if index < 50 else math.inf  # no law that falls so fast is a power law


def _fill(landmarks: ArrayLike) -> Array:
    """The ``landmarks``, with marks between them so that none is over e times the one before."""
    logs = np.log(np.unique(landmarks))
    pieces = [np.linspace(a, b, 1 + math.ceil(b - a))[:-1] for a, b in pairwise(logs)]
    return np.exp(np.concatenate([*pieces, logs[-1:]]))


# Nine Chebyshev points of a panel, a hair inside its ends, and the matrix that takes values there
# to the last two Chebyshev coefficients. Those are small exactly if the function is smooth.
_POINTS = chebyshev.chebpts2(9) * (1 - 1e-9)
_TO_LAST_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, 8))[-2:].T
_MOST_ROUNDS = 20  # of quartering, after which a panel is a few floats wide


def _refine(density: Callable[[Array], Array], edges: Array) -> Array:
    """Quarter the panels until none could misplace 1e-11 of the mean mark."""
    logs = [np.log(edges)]
    low, high, total = logs[0][:-1], logs[0][1:], 0.0
    for _ in range(_MOST_ROUNDS):
        width = high - low
        z = np.exp((low + high)[:, None] / 2 + width[:, None] / 2 * _POINTS)
        stake = density(z.ravel()).reshape(z.shape) * z**2
        rough, size = np.abs(stake @ _TO_LAST_COEFFICIENTS).sum(axis=1), stake.max(axis=1)
        total = total or size @ width
        # Far in a tail the mean is no guide, so there a panel is held to its own size as well.
        bad = (rough * width > 1e-11 * total) | (rough * width**2 > 1e-9 * size)
        if not 0 < bad.sum() < _MOST_ATOMS:
            break
        low, high = _quarters(low[bad], high[bad])
        logs.append(low)
    return np.exp(np.unique(np.concatenate(logs)))


def _quarters(low: Array, high: Array) -> tuple[Array, Array]:
    """The ends of the four equal parts of each panel."""
    ends = low[:, None] + (high - low)[:, None] * np.linspace(0.0, 1.0, 5)
    return ends[:, :-1].ravel(), ends[:, 1:].ravel()
