"""The measure nu of catastrophe marks, and rules for it, as in the chapter "Jump quadrature".

A *rule* is a short list of marks z_k with positive yearly rates w_k, for which::

    integral of phi(z) nu(dz)  ~  sum over k of w_k phi(z_k)

:func:`gauss_rule` is the chapter's rule. :meth:`JumpMeasure.quadrature` cuts it off at a largest
mark for the paper's scheme, and audits it against the moments. The default solver and the simulator
cut nothing off, and use :meth:`JumpMeasure.rule`.

A measure has either a density or, for a table of events, atoms. Its mass is the arrival rate, which
may be infinite if the small marks have a finite variance. :mod:`.measures` has each kind, beginning
with the paper's tempered Pareto measure.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import TINY, Array, scalar_or_array
from .._support.errors import real, whole
from .._support.quadrature import Rule, compress, log_gauss

#: Orders of moments are measured, so two that are this close are taken as equal.
SAME_ORDER = 1e-9
#: A Gauss rule with this many nodes integrates a density on a panel to rounding.
EXACT = 16


def gauss_rule(density: Callable[[Array], Array], edges: Array, nodes: int) -> Rule:
    """So many marks and their rates, from Gauss panels of four nodes, or at the end of three.

    The panels are in log z, since a power law has no one scale. They are spread evenly over the
    stretches between ``edges``, which are closest where the density changes fastest.
    """
    panels = np.array_split(range(nodes), math.ceil(nodes / 4))
    places = np.linspace(0, edges.size - 1, len(panels) + 1)
    ends = np.exp(np.interp(places, range(edges.size), np.log(edges)))
    # A weight for dz is Gauss's own, times the half-width in log z, times z.
    rules = [log_gauss(ends[n : n + 2], panel.size) for n, panel in enumerate(panels)]
    z, weights = np.concatenate(rules, axis=1)
    return z, weights * density(z)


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
    #: Moments of this order and above are infinite, because of the large marks.
    tail_index = math.inf
    #: Moments of this order and below are infinite, because of the small marks.
    head_index = -math.inf
    #: The rising marks and their arrival rates, for a table of events or a discrete law.
    atoms: Rule | None = None
    #: False if the density has jumps or kinks, which wide Gauss panels would get wrong.
    smooth = True
    #: Rising positive marks that cover the measure, between which the density is smooth in log z.
    edges: Array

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

    def has_moment(self, order: float) -> bool:
        """Whether the large marks leave the moment of this order finite."""
        return not self.intensity or order < self.tail_index - SAME_ORDER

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
        nodes = whole("nodes", nodes, at_least=1)
        z_max = real("z_max", z_max, above=0.0)
        smallest = self.edges[0]
        if z_max <= smallest:
            raise ValueError(f"z_max must be above the smallest mark {smallest:g}, not {z_max:g}")

        fine_z, fine_w = self._fine_rule(np.array([0.0, z_max]), EXACT)
        if self.smooth:
            top = min(z_max, self.edges[-1])
            below_top = self.edges[self.edges < top * (1 - 1e-12)]
            z, w = gauss_rule(self.density, np.append(below_top, top), nodes)
        elif fine_z.size <= nodes:
            z, w = fine_z, fine_w
        else:
            cuts = self._ruler(2.0, z_max).cuts(nodes // 2)
            z, w = compress(*self._fine_rule(cuts), cuts)

        errors = []
        omitted = []
        for k in range(4):
            kept = fine_w @ fine_z**k + self._head(k)
            tail = self.moment(k, z_max)
            errors.append(float(w @ z**k / kept - 1) if kept else 0.0)
            omitted.append(1.0 if math.isinf(tail) else float(tail / (kept + tail + TINY)))
        return JumpRule(z[w > 0], w[w > 0], z_max, tuple(errors), tuple(omitted))

    def split(self, most: float) -> tuple["JumpMeasure", Rule]:
        """The largest marks, which arrive at most ``most`` times a year, and a rule for the rest.

        A scheme that needs a finite rate replaces the rest by diffusion of the same variance.
        """
        if self.rate <= most:
            return self, (np.empty(0), np.empty(0))
        large, cut = self._largest(most)
        # The small marks enter only through their variance, for which eight bands are plenty.
        return large, self._banded_rule(self._ruler(2.0, cut).cuts(8))

    # A rule with nothing cut off

    def rule(self, step: float, order: float, cuts: ArrayLike = ()) -> Rule:
        """Marks and positive rates that stand for the whole measure.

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
            self._extents[order] = top, self._ruler(order, top), self.moment(order, top)
        top, ruler, beyond = self._extents[order]
        own_cuts = ruler.cuts(math.ceil(ruler.distance[-1] / step))
        z, w = self._banded_rule(np.union1d(own_cuts, np.clip(cuts, 0.0, top)))
        z = np.append(z, top)
        w = np.append(w, beyond / top**order)
        return z[w > 0], w[w > 0]

    @cached_property
    def _extents(self) -> dict[float, Any]:
        """For each order, what :meth:`rule` needs at any step."""
        return {}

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
            too_frequent = np.cumsum(self._by_panel(0)[::-1]) > 1
            first = max(too_frequent.sum() - 1, 0)
        enough = np.sum(above > share * above[first])
        return float(self.edges.take(enough, mode="clip"))

    def _banded_rule(self, cuts: Array) -> Rule:
        """Two nodes for each band, after one for the variance of the marks below all panels."""
        z, w = compress(*self._fine_rule(cuts), cuts)
        head = self.intensity * self._head(2) / self.edges[0] ** 2
        if not head:
            return z, w
        return np.append(self.edges[0], z), np.append(head, w)

    def _ruler(self, order: float, top: float) -> "_Ruler":
        """A measure of distance for the marks up to ``top``: log z, weighted by what is at stake.

        The stake is the share of the mean or of the moment of this ``order``. Its sixth root
        widens a band tenfold where a millionth is at stake.
        """
        bottom = min(self.edges[0], top / 2)
        marks = np.geomspace(bottom, top, 2 + int(math.log(top / bottom)))
        z, w = self._fine_rule(marks, 2)
        cell = np.searchsorted(marks[1:-1], z)
        share: Any = 1e-6
        for k in np.maximum([1.0, order], self.head_index + 0.5):  # moments that are finite
            stake = np.bincount(cell, w * (z / top) ** k, marks.size - 1)
            share = np.maximum(share, stake / (stake.max() or 1.0))
        lengths = share ** (1 / 6) * np.diff(np.log(marks))
        return _Ruler(marks, np.append(0.0, np.cumsum(lengths)))

    # What each kind of measure provides. All but ``_fine_rule`` are for an intensity of one.

    @abc.abstractmethod
    def _shape(self, z: Array) -> Array:
        """The density."""

    @abc.abstractmethod
    def _integral(self, order: float, above: float) -> float:
        """The moment of the marks larger than ``above``."""

    @abc.abstractmethod
    def _by_panel(self, order: float) -> Array:
        """The moment between each two of :attr:`edges`, and then beyond the last."""

    def _head(self, order: float) -> float:
        """The moment of the marks below the first edge."""
        return 0.0

    @abc.abstractmethod
    def _quantile(self, levels: Array) -> Array: ...

    @abc.abstractmethod
    def _sample(self, size: int, rng: np.random.Generator) -> Array: ...

    @abc.abstractmethod
    def _fine_rule(self, cuts: Array, order: int = 6) -> Rule:
        """A rule for the marks up to the last of ``cuts``, with no panel across any."""

    @abc.abstractmethod
    def _largest(self, most: float) -> tuple["JumpMeasure", float]:
        """The largest marks, which arrive at most ``most`` times a year, and where they begin."""


class _Ruler(NamedTuple):
    """Rising marks, and the distance of each from the first."""

    marks: Array
    distance: Array

    def cuts(self, bands: int) -> Array:
        """The upper ends of so many bands of equal length."""
        inner = np.linspace(0.0, self.distance[-1], max(bands, 1) + 1)[1:-1]
        logs = np.interp(inner, self.distance, np.log(self.marks))
        return np.append(np.exp(logs), self.marks[-1])
