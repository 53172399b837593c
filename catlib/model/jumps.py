"""The measure nu of catastrophe marks: its moments, and positive quadrature rules for it.

A measure has either a density or, for a table of events, atoms. Its mass is the arrival rate, which
may be infinite if the small marks have a finite variance. :mod:`.families` has the measures.
"""

import abc
import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array, scalar_or_array
from .._support.errors import real, whole
from .._support.quadrature import Rule, compress, log_gauss

#: Orders of moments are measured, so two that are this close are taken as equal.
_SAME_ORDER = 1e-9
#: A Gauss rule with this many nodes integrates the density on a panel to rounding.
_EXACT = 16


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class JumpRule:
    """Marks ``nodes`` that arrive at the positive rates ``weights``, and what that gets wrong.

    ``moment_errors[k]`` is the relative error in the moment of order k = 0 to 3 of the marks up to
    ``z_max``, and -1 if that is infinite. ``omitted[k]`` is the share of that moment which lies
    above ``z_max``.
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
    """A measure on the marks, in arrivals per year."""

    #: The factor by which the measure differs from its shape.
    intensity = 1.0
    #: Moments of order ``tail_index`` and above are infinite because of the large marks, and those
    #: of order ``head_index`` and below because of the small ones.
    tail_index, head_index = math.inf, -math.inf
    #: The rising marks and their arrival rates, for a table of events or a discrete law.
    atoms: Rule | None = None
    #: False if the density has jumps or kinks, which wide Gauss panels would get wrong.
    smooth = True
    #: Rising positive marks that cover the measure, between which the density is smooth in log z.
    edges: Array

    @abc.abstractmethod
    def _shape(self, z: Array) -> Array:
        """The density for an intensity of one."""

    @abc.abstractmethod
    def _largest(self, most: float) -> tuple["JumpMeasure", float]:
        """The largest marks, which arrive at most ``most`` times a year, and where they begin."""

    def has_moment(self, order: float) -> bool:
        """Whether the large marks leave the moment of this order finite."""
        return not self.intensity or order < self.tail_index - _SAME_ORDER

    @cached_property
    def rate(self) -> float:
        """The mass of the measure, in catastrophes per year; infinite for infinite activity."""
        return self.moment(0)

    def density(self, z: ArrayLike) -> Array:
        """The density of nu, which integrates to :attr:`rate`."""
        return self.intensity * self._shape(np.asarray(z, dtype=float))

    def moment(self, order: float, above: float = 0.0) -> float:
        """The integral of z^order over the marks larger than ``above``; it may be infinite."""
        return self.intensity and self.intensity * self._integral(order, above)

    def quantile(self, level: ArrayLike) -> Any:
        """The size that a share ``level`` of the marks stay below."""
        levels = np.asarray(level, dtype=float)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"level must lie strictly between 0 and 1, not {level!r}")
        return scalar_or_array(self._quantile(levels))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Independent marks."""
        return self._sample(whole("size", size, at_least=0), rng)

    def quadrature(self, nodes: int = 200, z_max: float = 20.0) -> JumpRule:
        """At most ``nodes`` nodes for the marks up to ``z_max``: Gauss panels in log z.

        A table that has no more events than that keeps them all.
        """
        nodes, z_max = whole("nodes", nodes, at_least=1), real("z_max", z_max, above=0.0)
        if z_max <= (smallest := self.edges[0]):
            raise ValueError(f"z_max must be above the smallest mark {smallest:g}, not {z_max:g}")
        fine_z, fine_w = self._pieces(np.array([0.0, z_max]), _EXACT)
        if self.smooth:
            z, w = self._panels(nodes, z_max)
        elif fine_z.size <= nodes:
            z, w = fine_z, fine_w
        else:
            cuts = _bands(nodes // 2, *self._importance(2.0, z_max))
            z, w = compress(*self._pieces(cuts), cuts)
        # The audit of the rule, against the fine one.
        errors, omitted = [], []
        for k in range(4):
            tail, kept = self.moment(k, z_max), fine_w @ fine_z**k + self._head(k)
            errors.append(float(w @ z**k / kept - 1) if kept else 0.0)
            omitted.append(1.0 if math.isinf(tail) else tail and float(tail / (kept + tail)))
        return JumpRule(z[w > 0], w[w > 0], z_max, tuple(errors), tuple(omitted))

    def rule(self, step: float, order: float, cuts: ArrayLike = ()) -> Rule:
        """Marks and positive rates that stand for the whole measure, with nothing cut off.

        There are two nodes to a band. Bands are ``step`` wide in log z where most is at stake, and
        end at ``cuts``. The last node carries the moment of this ``order`` of all larger marks.
        """
        if not self.intensity:
            return np.empty(0), np.empty(0)
        if order not in self._extents:
            # The rule ends where the rest of the moment is rounding. Under a power tail that is too
            # far, but beyond ten million times the bulk of the marks a cost is a pure power.
            bulk = max(self.cutoff(order, 0.9), self.cutoff(0, 0.01))
            top = min(self.cutoff(order, 1e-11), 1e7 * bulk)
            self._extents[order] = top, self._importance(order, top), self.moment(order, top)
        top, importance, beyond = self._extents[order]
        bands = _bands(math.ceil(importance[1][-1] / step), *importance)
        bands = np.union1d(bands, np.clip(cuts, 0.0, top))
        z, w = self._compressed(bands)
        z, w = np.append(z, top), np.append(w, beyond / top**order)
        return z[w > 0], w[w > 0]

    def cutoff(self, order: float, share: float) -> float:
        """The first of :attr:`edges` above which lies at most ``share`` of this moment.

        For a power tail that needs more than the last edge, it is that edge. Under infinite
        activity the moment is that of the largest marks, which arrive about once a year.
        """
        if not self.has_moment(order):
            raise ValueError(f"the moment of order {order:g} is infinite, so no mark cuts it off")
        above = np.cumsum(self._by_panel(order)[::-1])[::-1]
        first = 0
        if self.head_index >= 0:
            first = int(np.count_nonzero(np.cumsum(self._by_panel(0)[::-1]) > 1))
        enough = int(np.count_nonzero(above > share * above[max(first - 1, 0)]))
        return float(self.edges[min(enough, self.edges.size - 1)])

    def split(self, most: float) -> tuple["JumpMeasure", Rule]:
        """The largest marks, which arrive at most ``most`` times a year, and a rule for the rest.

        A scheme that needs a finite rate replaces the rest by diffusion of the same variance.
        """
        if self.rate <= most:
            return self, (np.empty(0), np.empty(0))
        large, cut = self._largest(most)
        # The small marks enter only through their variance, for which eight bands are plenty.
        return large, self._compressed(_bands(8, *self._importance(2.0, cut)))

    def _compressed(self, bands: Array) -> Rule:
        """Two nodes for each band, after one for the variance of the marks below all panels."""
        z, w = compress(*self._pieces(bands), bands)
        head = self.intensity * self._head(2) / self.edges[0] ** 2
        return (np.append(self.edges[0], z), np.append(head, w)) if head else (z, w)

    @cached_property
    def _extents(self) -> dict[float, tuple[float, tuple[Array, Array], float]]:
        """For each order, what :meth:`rule` needs at any step."""
        return {}

    @cached_property
    def _nodes(self) -> Rule:
        """Gauss nodes on each panel, and the logarithms of their rates at intensity one."""
        z, w = log_gauss(self.edges, _EXACT)
        with np.errstate(divide="ignore"):
            return z, np.log(w * self._shape(z))

    def _by_panel(self, order: float) -> Array:
        """This moment, at intensity one, on each panel and then beyond the last."""
        z, log_rates = self._nodes
        inside = np.exp(log_rates + order * np.log(z)).reshape(-1, _EXACT).sum(axis=1)
        return np.append(inside, self._power_law(order, self.edges[-1], self.tail_index - order))

    def _power_law(self, order: float, edge: float, decay: float) -> float:
        """The moment beyond ``edge``, if from there on it falls by ``decay`` per unit of log z."""
        if decay <= _SAME_ORDER:
            return math.inf
        if math.isinf(decay):
            return 0.0
        height = float(self._shape(np.array([edge]))[0])
        return height and math.exp(math.log(height) + (order + 1) * math.log(edge)) / decay

    def _head(self, order: float) -> float:
        """The moment of the marks below the first panel."""
        return self._power_law(order, self.edges[0], order - self.head_index)

    def _integral(self, order: float, above: float) -> float:
        if above <= self.edges[0]:
            return float(self._by_panel(order).sum()) + (0.0 if above else self._head(order))
        if above >= self.edges[-1]:
            return self._power_law(order, above, self.tail_index - order)
        first = np.searchsorted(self.edges, above)
        z, w = log_gauss(np.array([above, self.edges[first]]), _EXACT)
        return float(self._by_panel(order)[first:].sum() + (w * self._shape(z)) @ z**order)

    def _mark_exceeded(self, rate: float) -> float:
        """The mark above which the measure of intensity one has the mass ``rate``."""
        from scipy.optimize import brentq

        low, high = np.log(self.edges[[0, -1]])
        if self._integral(0, self.edges[0]) <= rate:
            return float(self.edges[0])
        return math.exp(brentq(lambda v: self._integral(0, math.exp(v)) - rate, low, high))

    def _quantile(self, levels: Array) -> Array:
        return np.vectorize(self._mark_exceeded)((1 - levels) * self._finite_mass())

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
        if math.isinf(mass := self._integral(0, 0.0)):
            raise ValueError(
                "family has infinitely many small marks, so a single mark has no law to sample "
                "or take quantiles of; jumps.split(rate)[0] is the measure of the largest ones"
            )
        return mass

    def _pieces(self, cuts: Array, order: int = 6) -> Rule:
        """A fine rule for the marks up to the last of ``cuts``, with no panel across any."""
        ends = np.unique(np.clip(np.append(self.edges, cuts), *self.edges[[0, -1]]))
        z, w = log_gauss(ends[ends <= cuts[-1]], order)
        return z, w * self.density(z)

    def _importance(self, order: float, top: float) -> tuple[Array, Array]:
        """Marks up to ``top``, and their distance in log z weighted by what is at stake there.

        The stake is the share of the mean or of the moment of this ``order``. Its sixth root
        widens a band tenfold where a millionth is at stake.
        """
        bottom = min(self.edges[0], top / 2)
        marks = np.geomspace(bottom, top, 2 + int(math.log(top / bottom)))
        z, w = self._pieces(marks, 2)
        cell = np.searchsorted(marks[1:-1], z)
        orders = max(1.0, self.head_index + 0.5), max(order, self.head_index + 0.5)
        stakes = [np.bincount(cell, w * (z / top) ** k, marks.size - 1) for k in orders]
        share = np.max([stake / (stake.max() or 1.0) for stake in stakes], axis=0)
        weight = np.maximum(share, 1e-6) ** (1 / 6)
        return marks, np.append(0.0, np.cumsum(weight * np.diff(np.log(marks))))

    def _panels(self, nodes: int, z_max: float) -> Rule:
        """Panels of four nodes, spread evenly over those between :attr:`edges`."""
        top = min(z_max, self.edges[-1])
        logs = np.log(np.append(self.edges[self.edges < top * (1 - 1e-12)], top))
        counts = [len(part) for part in np.array_split(range(nodes), math.ceil(nodes / 4))]
        at = np.linspace(0, logs.size - 1, len(counts) + 1)
        edges = np.exp(np.interp(at, np.arange(logs.size), logs))
        rules = [log_gauss(edges[i : i + 2], count) for i, count in enumerate(counts)]
        z, w = np.concatenate(rules, axis=1)
        return z, w * self.density(z)


def _bands(count: int, marks: Array, distance: Array) -> Array:
    """The upper ends of ``count`` bands of marks, equally wide in ``distance``."""
    inner = np.linspace(0.0, distance[-1], max(count, 1) + 1)[1:-1]
    return np.append(np.exp(np.interp(inner, distance, np.log(marks))), marks[-1])
