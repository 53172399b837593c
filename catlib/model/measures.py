"""The kinds of jump measure: the paper's, a law of SciPy's, any density, and a table of events.

The paper's is a tempered Pareto measure on z >= z_min::

    nu(dz) = lambda_j alpha z_min^alpha z^(-1 - alpha) exp(-tau_j (z - z_min)) dz

Its mass, the arrival rate, is a little below ``lambda_j``, and is never renormalised.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from .._support.arrays import TINY, Array, elementwise
from .._support.quadrature import Rule, log_gauss, subdivide
from .breaks import find_breaks
from .jumps import EXACT, SAME_ORDER, JumpMeasure

#: The chances at whose quantiles a law's panels end, so that they follow it into its tails.
_TAIL_LEVELS = np.array([0.5, 0.25, 0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12])
_FAR = 1e30  # marks this many times the median show whether the tail is a power law
_NO_DENSITY = 1e-200  # a density below this is 0, whatever power of the mark multiplies it
_PLACED = 1e-10  # the probability that panels may misplace without being refined
_MISPLACED = 1e-5  # and after it


class _Continuous(JumpMeasure):
    """A measure with a density: Gauss rules between its edges, and a power law beyond them."""

    @cached_property
    def _nodes(self) -> Rule:
        """Gauss nodes on each panel, and the logarithms of their rates at intensity one."""
        z, w = log_gauss(self.edges, EXACT)
        with np.errstate(divide="ignore"):
            return z, np.log(w * self._shape(z))

    def _by_panel(self, order: float) -> Array:
        z, log_rates = self._nodes
        inside = np.exp(log_rates + order * np.log(z)).reshape(-1, EXACT).sum(axis=1)
        return np.append(inside, self._power_law(order, self.edges[-1], self.tail_index - order))

    def _head(self, order: float) -> float:
        return self._power_law(order, self.edges[0], order - self.head_index)

    def _power_law(self, order: float, edge: float, decay: float) -> float:
        """The moment beyond ``edge``, if from there on it falls by ``decay`` per unit of log z."""
        if decay <= SAME_ORDER:
            return math.inf
        if math.isinf(decay):
            return 0.0
        height = float(self._shape(np.array([edge]))[0])
        return height and math.exp(math.log(height) + (order + 1) * math.log(edge)) / decay

    def _integral(self, order: float, above: float) -> float:
        if above <= self.edges[0]:
            return float(self._by_panel(order).sum()) + (0.0 if above else self._head(order))
        if above >= self.edges[-1]:
            return self._power_law(order, above, self.tail_index - order)
        first = np.searchsorted(self.edges, above)
        z, w = log_gauss(np.array([above, self.edges[first]]), EXACT)
        return float(self._by_panel(order)[first:].sum() + (w * self._shape(z)) @ z**order)

    def _fine_rule(self, cuts: Array, order: int = 6) -> Rule:
        ends = np.union1d(self.edges, np.clip(cuts, self.edges[0], self.edges[-1]))
        z, w = log_gauss(ends[ends <= cuts[-1]], order)
        return z, w * self.density(z)

    def _largest(self, most: float) -> tuple[JumpMeasure, float]:
        cut = self._mark_exceeded(most / self.intensity)
        return Density(self.density, cut), cut

    def _quantile(self, levels: Array) -> Array:
        return np.vectorize(self._mark_exceeded)((1 - levels) * self._finite_mass())

    def _mark_exceeded(self, rate: float) -> float:
        """The mark above which the measure of intensity one has the mass ``rate``."""
        from scipy.optimize import brentq

        if self._integral(0, self.edges[0]) <= rate:
            return float(self.edges[0])
        low, high = np.log(self.edges[[0, -1]])
        return math.exp(brentq(lambda log: self._integral(0, math.exp(log)) - rate, low, high))

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return np.exp(np.interp(self._finite_mass() * rng.random(size), *self._inverse))

    @cached_property
    def _inverse(self) -> tuple[Array, Array]:
        """The mass above each of some falling marks, and their logarithms, 1/256 or less apart."""
        logs = np.log(self.edges)
        logs = np.union1d(logs, np.arange(logs[0], logs[-1], 1 / 256))
        z, w = log_gauss(np.exp(logs), 2)
        cells = (w * self._shape(z)).reshape(-1, 2).sum(axis=1)
        return np.append(0.0, np.cumsum(cells[::-1])), logs[::-1]

    def _finite_mass(self) -> float:
        mass = self._integral(0, 0.0)
        if math.isinf(mass):
            raise ValueError(
                "family has infinitely many small marks, so a single mark has no law to sample "
                "or take quantiles of; jumps.split(rate)[0] is the measure of the largest ones"
            )
        return mass


class TemperedPareto(_Continuous):
    """The paper's measure: a power law of index ``alpha``, damped beyond ``1 / tau``."""

    def __init__(self, alpha: float, intensity: float, z_min: float, tau: float) -> None:
        self.alpha = alpha
        self.intensity = intensity
        self.z_min = z_min
        self.tau = tau
        self.tail_index = math.inf if tau else alpha
        depth = -np.log(_TAIL_LEVELS)
        marks = z_min * np.exp(np.minimum(depth / alpha, math.log(_FAR)))
        last = z_min * _FAR
        if tau:
            marks = np.minimum(marks, z_min + depth / tau)
            last = z_min + 80 / tau  # exp(-80) leaves nothing of any moment that a cost could need
        self.edges = _fill([z_min, *marks, last])

    def _shape(self, z: Array) -> Array:
        inside = np.maximum(z, self.z_min)
        pareto = self.alpha / inside * (self.z_min / inside) ** self.alpha
        return np.where(z >= self.z_min, pareto * self._tempering(inside), 0.0)

    def _tempering(self, z: Array) -> Array:
        return np.exp(-self.tau * (z - self.z_min))

    @cached_property
    def acceptance(self) -> float:
        """The mass for an intensity of one: the chance that a Pareto proposal is accepted."""
        return self._integral(0, 0.0)

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        """Pareto proposals, each accepted with the tempering as its probability."""
        marks = np.empty(0)
        while marks.size < size:
            # A few more than should suffice, in batches that fit in memory and cannot overflow.
            count = min(int(1.05 * (size - marks.size) / self.acceptance) + 16, 1 << 22)
            log_ratio = np.minimum(rng.standard_exponential(count) / self.alpha, 600.0)
            z = self.z_min * np.exp(log_ratio)
            marks = np.append(marks, z[rng.random(count) < self._tempering(z)])
        return marks[:size]


class MarkLaw(_Continuous):
    """Marks from the frozen continuous :mod:`scipy.stats` distribution ``law``, at a given rate."""

    @np.errstate(all="ignore")
    def __init__(self, law: Any, rate: float) -> None:
        self.law = law
        self.intensity = self.rate = rate
        low, high = law.support()
        median = float(law.median())
        marks = np.append(law.ppf(_TAIL_LEVELS), law.isf(_TAIL_LEVELS))
        marks = marks[np.isfinite(marks)]
        if math.isinf(high):
            self.tail_index = _index(*law.logpdf(median * _FAR * np.array([0.1, 1.0])))
            far = np.geomspace(marks.max(), max(median * _FAR, marks.max()), 100)
            high = far[np.count_nonzero(self._shape(far[:-1]) > _NO_DENSITY)]
        # Marks below a billionth of the median are left out of the panels: they move nothing.
        self.edges = _fill(np.clip([*marks, high], max(low, 1e-9 * median), high))
        self._below = float(law.cdf(self.edges[0]))

        if self._misplaced() > _PLACED:
            self.smooth = False
            self.edges = _refine(self._shape, self.edges, law.cdf)
            del self._nodes  # which were cached for the old edges
        missed = self._misplaced()
        if not missed <= _MISPLACED:
            raise ValueError(
                f"family has a density that misses its own distribution function by "
                f"{missed:.1e}; if it has atoms or narrow spikes, give it as a table of events"
            )

    def _misplaced(self) -> float:
        """The probability that the panels get wrong, by the law's own distribution function."""
        return np.abs(self._by_panel(0)[:-1] - np.diff(self.law.cdf(self.edges))).sum()

    def _head(self, order: float) -> float:
        return self._below * self.edges[0] ** order

    @np.errstate(all="ignore")
    def _shape(self, z: Array) -> Array:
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
        self._function = function
        self._above = above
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
        first = 3 * max((found[0] - 1) // 3, 0)
        last = 3 * (found[-1] // 3 + 1)
        support = fine[first : last + 1]
        edges = np.append(support[:-1:150], support[-1])

        def stake(logs: Array) -> Array:
            return np.array([self._shape(np.exp(logs)) * np.exp(2 * logs)])

        ends = math.log(support[0]), math.log(support[-1])
        cuts = find_breaks(stake, ends, panels=edges.size, scan=max(support.size, 100)).all
        self.edges = _refine(self._shape, np.union1d(edges, np.exp(cuts)))

    @np.errstate(all="ignore")
    def _shape(self, z: Array) -> Array:
        density = np.where(z >= max(self._above, TINY), elementwise(self._function, z), 0.0)
        bad = ~(np.isfinite(density) & (density >= 0))
        if bad.any():
            raise ValueError(
                "family must be a finite, non-negative density, "
                f"but at z = {z[bad][0]:g} it is {density[bad][0]:g}"
            )
        return density


class Events(JumpMeasure):
    """A table of events: each mark arrives at its own yearly rate, times ``intensity``."""

    smooth = False
    atoms: Rule

    def __init__(self, marks: ArrayLike, rates: ArrayLike, intensity: float = 1.0) -> None:
        self._marks, same = np.unique(marks, return_inverse=True)
        self._rates = np.bincount(same, np.asarray(rates))
        self.intensity = intensity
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

    def _fine_rule(self, cuts: Array, order: int = 0) -> Rule:
        kept = (self._marks <= cuts[-1]) & (self._rates > 0)
        return self._marks[kept], self.intensity * self._rates[kept]

    def _largest(self, most: float) -> tuple[JumpMeasure, float]:
        z, rates = self.atoms
        too_frequent = np.cumsum(rates[::-1]) > most
        cut = z[too_frequent.sum() - 1]
        return Events(z, rates * (z > cut)), cut

    def _quantile(self, levels: Array) -> Array:
        below = np.cumsum(self._rates)
        return self._marks[np.searchsorted(below, levels * below[-1] * (1 - 1e-14))]

    def _sample(self, size: int, rng: np.random.Generator) -> Array:
        return self._quantile(rng.random(size))


def _index(near: float, far: float) -> float:
    """The a of a density like z^(-1 - a), from its logarithms at two marks a factor 10 apart."""
    index = round(float((near - far) / math.log(10) - 1), 9)
    return index if index < 50 else math.inf  # no law that falls so fast is a power law


def _fill(landmarks: ArrayLike) -> Array:
    """The ``landmarks``, with marks between them so that none is over e times the one before."""
    logs = np.log(np.unique(landmarks))
    pieces = [np.linspace(a, b, 1 + math.ceil(b - a))[:-1] for a, b in pairwise(logs)]
    return np.exp(np.concatenate([*pieces, logs[-1:]]))


# Nine Chebyshev points of the panel [0, 1], a hair inside its ends. The last two coefficients of
# the polynomial through a function's values there are small exactly if the function is smooth.
_POINTS = (1 + chebyshev.chebpts2(9) * (1 - 1e-9)) / 2
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, 8))
_TO_MEAN = chebyshev.chebval(1, chebyshev.chebint(_TO_COEFFICIENTS, lbnd=-1)) / 2
_MOST_EDGES = 300_000  # enough for a histogram of some thousands of bars


def _refine(density: Callable[[Array], Array], edges: Array, cdf: Any = None) -> Array:
    """Quarter the panels, in log z, until none could misplace 1e-11 of the mean mark.

    A distribution function ``cdf`` also shows the panels that hide mass between their points.
    """
    mean = 0.0

    def is_rough(low: Array, high: Array) -> np.ndarray:
        nonlocal mean
        width = high - low
        z = np.exp(low[:, None] + width[:, None] * _POINTS)
        stake = density(z.ravel()).reshape(z.shape) * z**2
        error = width * np.abs(stake @ _TO_COEFFICIENTS[-2:].T).sum(axis=1)
        size = stake.max(axis=1)
        mean = mean or size @ width  # from the first panels, which cover all marks
        # Far in a tail the mean is no guide, so there a panel is held to its own size as well.
        rough = (error > 1e-11 * mean) | (error * width > 1e-9 * size)
        if cdf is None:
            return rough
        hidden = cdf(np.exp(high)) - cdf(np.exp(low)) - width * (stake / z @ _TO_MEAN)
        hides = ~rough & (np.abs(hidden) > _MISPLACED / 100)
        return rough | hides if hides.sum() < 100 else rough  # more would be a wrong density

    logs = np.log(edges)
    return np.exp(np.union1d(logs, subdivide(logs, is_rough, 4, _MOST_EDGES)))
