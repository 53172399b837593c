"""What the field ``family`` of a model may be, and the measure of :mod:`.measures` that it means.

It is the name of a family, a law of SciPy's, a function that gives the density of nu, or a table of
events.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._support.arrays import Array
from .jumps import JumpMeasure
from .measures import Density, Events, MarkLaw, TemperedPareto

FAMILIES = ("pareto", "lognormal", "weibull")
#: The other two have the tempered Pareto measure's rate, and its quantiles at these levels.
MATCHED_LEVELS = (0.95, 0.995)
_MOST_ATOMS = 100_000  # of a discrete law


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
            bad = ~(np.isfinite(column) & (column >= 0))
            if bad.any():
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
        return _as_table(family)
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


def _as_table(columns: Any) -> EventTable:
    try:
        if hasattr(columns, "keys"):
            return EventTable(columns["loss"], columns["rate"])
        losses, rates = columns
        if isinstance(columns, list) and isinstance(losses, tuple):
            raise ValueError("a list of tuples looks like rows, and not like two columns")
        return EventTable(losses, rates)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            "family must be, as a table of events, a pair (losses, rates) or have the columns "
            f"'loss' and 'rate', with equally many non-negative numbers, but: {error}"
        ) from None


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
        self._law = law
        self.ppf = law.icdf
        self.isf = law.iccdf
        for name in "support", "median", "pdf", "logpdf", "cdf":
            setattr(self, name, getattr(law, name))

    def rvs(self, size: int, random_state: np.random.Generator) -> Array:
        return self._law.sample(size, rng=random_state)


def _newer_law(law: Any, rate: float) -> JumpMeasure:
    if not np.isinf(law.pdf(law.median())):  # SciPy gives an atom an infinite density
        return MarkLaw(_OlderNames(law), rate)
    values = law.support()[0] + np.arange(_MOST_ATOMS, dtype=float)
    return _atoms(values, law.pmf(values), float(law.mean()), rate)


def _discrete(law: Any, rate: float) -> Events:
    """The atoms of a discrete law, found without testing a shifted mark for equality."""
    dist = law.dist
    keywords = dict(law.kwds)
    shapes = law.args[: dist.numargs]
    rest = law.args[dist.numargs :]
    shift = keywords.pop("loc", rest[0] if rest else 0.0)
    if hasattr(dist, "xk"):
        values = dist.xk
        chances = dist.pk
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
    mass = chances.sum()
    found_mean = chances @ marks
    if not np.allclose([mass, found_mean], [1.0, mean], rtol=1e-6, atol=0):
        raise ValueError(
            f"family has values with the mass {mass:.6g} and the mean {found_mean:.6g}, but its "
            f"own mean is {mean:.6g}; give it as a table of events"
        )
    return Events(marks[chances > 1e-30], chances[chances > 1e-30], rate)
