"""The two ways in which a function of one variable is represented by its values at nodes.

:class:`Elements` are continuous piecewise polynomials. An element ends wherever the model breaks,
so a kink is represented exactly and costs no order of accuracy. They always serve for surplus, and
for the price if the model breaks in it. Otherwise a :class:`Spline` does with a third of the nodes.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from .._support.arrays import Array

#: The two sides of a step are read this share of their elements away from it, or, if that is more,
#: as far as the survey may have misplaced it.
_INSIDE = 1e-7
_MISPLACED = 3e-8
#: The strength of :meth:`Elements.damping`. On regulators and on motions without diffusion, a
#: quarter of it leaves ripples, and five times it stiffens the mesh; both take longer.
_PENALTY = 0.2


class Elements:
    """Polynomials of one ``degree`` between rising ``edges``, on Gauss-Lobatto nodes.

    W is continuous, and lives on the ``nodes``. A coefficient may jump at ``steps``, which are
    among the edges, and so may the hedge. Those live on the ``points``, which are the nodes with
    each step taken twice, a hair to either side. ``variance`` is the function that gives the
    diffusion.
    """

    def __init__(
        self,
        edges: Array,
        degree: int,
        steps: ArrayLike = (),
        variance: Callable[[Array], Array] = np.ones_like,
    ) -> None:
        self.edges = edges
        self.degree = degree
        lobatto, weights, self._to_legendre, self._slope = _reference_element(degree)
        self._half = np.diff(edges) / 2
        #: For each element, the indices of its nodes, and their weights in its own integral.
        self._columns = degree * np.arange(self._half.size)[:, None] + np.arange(degree + 1)
        self._weights = np.outer(self._half, weights)
        self.nodes = np.append(edges[:-1, None] + np.outer(self._half, lobatto[:-1] + 1), edges[-1])
        #: The weight of each node in an integral.
        self.masses = np.bincount(self._columns.ravel(), self._weights.ravel())

        # The next arrays are indexed [left or right, step].
        at = np.flatnonzero(np.isin(edges[1:-1], steps)) + 1
        halves = self._half[[at - 1, at]]
        away = np.maximum(_INSIDE * halves, _MISPLACED * (np.abs(edges[at]) + self._half.min()))
        sides = edges[at] + [[-1], [1]] * away
        # Each side counts by the time that the state spends there: its width over its variance.
        variances = variance(sides)
        dwell = halves / np.where(variances.all(axis=0), variances, 1.0)

        self._steps = degree * at
        #: The node of each point, and the point's share of it.
        self.owners = np.append(np.arange(self.nodes.size), self._steps)
        self.shares = np.ones(self.owners.size)
        self.points = self.nodes[self.owners]
        # A left side takes the node's own place among the points, and the right sides come last.
        both = np.array([self._steps, self.nodes.size + np.arange(at.size)])
        self.points[both] = sides
        self.shares[both] = dwell / dwell.sum(axis=0)

    def stencils(self, x: Array) -> tuple[np.ndarray, Array]:
        """For each x, along a new last axis, the nodes of its element and their weights."""
        element = np.searchsorted(self.edges[1:-1], x)
        local = (x - self.edges[element]) / self._half[element] - 1
        columns = self._columns[element]
        weights = legendre.legvander(local.ravel(), self.degree) @ self._to_legendre
        return columns, weights.reshape(columns.shape)

    def interpolation(self, x: Array) -> Array:
        """The matrix that takes values at the nodes to values at the places ``x``."""
        matrix = np.zeros((*x.shape, self.nodes.size))
        np.put_along_axis(matrix, *self.stencils(x), axis=-1)
        return matrix

    def from_points(self, x: Array) -> Array:
        """The same from values at the points, so that each side of a step keeps its own."""
        matrix = to_points(self, self.interpolation(x), 1)
        on_right = x[:, None] > self.nodes[self._steps]
        matrix[:, self._steps] *= ~on_right
        matrix[:, self.nodes.size :] *= on_right
        return matrix

    def by_element(self, weights: Array) -> Array:
        """Rows of weights on the nodes, summed by element. Two elements share a node by width."""
        return np.vecdot((weights / self.masses)[..., self._columns], self._weights)

    def last_coefficients(self, values: Array) -> Array:
        """For rows of ``values``, the size of the top Legendre coefficient of each element."""
        return np.abs(values[..., self._columns] @ self._to_legendre[-1])

    def damping(self, speed: Array, variance: Array) -> Array:
        """A matrix that damps the jump of the slope between two elements, where drift dominates.

        Galerkin's derivative loses no energy. So without diffusion an error does not leave with the
        drift, but travels against it as a sawtooth. This penalty acts as upwinding would, and is 0
        on a function with a continuous slope. ``speed`` and ``variance`` are given at the nodes.
        """
        edges = self._columns[1:, 0]
        widths = 2 * np.sqrt(self._half[1:] * self._half[:-1])
        # Diffusion alone copes until the drift crosses an element about as fast as it does.
        excess = np.maximum(speed[edges] * widths - self.degree**2 * variance[edges], 0.0)
        strength = _PENALTY * excess * widths / self.degree**4
        jumps = self._slopes[1:, 0] - self._slopes[:-1, -1]
        return -(jumps.T * strength) @ jumps / self.masses[:, None]

    def derivatives(self, open_start: bool = False, open_end: bool = False) -> tuple[Array, Array]:
        """First and second derivative matrices, by Galerkin's method with a lumped mass.

        At an open end the second derivative is the polynomial's own, and at any other it is 0.
        """
        values = np.eye(self.nodes.size)[self._columns.ravel()]
        slopes = self._slopes.reshape(values.shape)
        weighted = self._weights.reshape(-1, 1) * slopes
        first = values.T @ weighted / self.masses[:, None]
        second = -slopes.T @ weighted / self.masses[:, None]
        for end, is_open in (0, open_start), (-1, open_end):
            second[end] = is_open * self._slope[end] @ self._slopes[end] / self._half[end]
        return first, second

    @cached_property
    def _slopes(self) -> Array:
        """The matrix [element, its node, node] of each polynomial's slope at its own nodes."""
        return self._slope @ np.eye(self.nodes.size)[self._columns] / self._half[:, None, None]


class Spline:
    """A spline of degree up to 7 through equally spaced ``nodes``, used like Elements.

    One polynomial would be unstable when prices revert slowly; a spline is local, and is not.
    Unless ``open_ends``, it flattens to a cubic at the ends, which keeps errors there from growing.
    """

    def __init__(self, nodes: Array, open_ends: bool) -> None:
        self.nodes = self.points = self.edges = nodes
        self.owners = np.arange(nodes.size)
        self.shares = np.ones(nodes.size)
        self._open_ends = open_ends

    @cached_property
    def interpolation(self) -> BSpline:
        """The function that gives the matrix from values at the nodes to values at some points."""
        count = self.nodes.size
        natural = [(order, np.zeros(count)) for order in (4, 5, 6)]
        ends = None if self._open_ends else (natural, natural)
        return make_interp_spline(self.nodes, np.eye(count), k=min(7, count - 1), bc_type=ends)

    def from_points(self, x: Array) -> Array:
        """A spline has no steps, so its points are its nodes."""
        return self.interpolation(x)

    def derivatives(self, open_start: bool = False, open_end: bool = False) -> tuple[Array, Array]:
        """First and second derivative matrices. The ends were settled when the spline was made."""
        return self.interpolation(self.nodes, 1), self.interpolation(self.nodes, 2)


def to_points(axis: Elements | Spline, values: Array, along: int) -> Array:
    """``values`` at the nodes of ``axis``, which is their dimension ``along``, at its points."""
    return values if axis.points.size == axis.nodes.size else values.take(axis.owners, along)


def to_nodes(axis: Elements | Spline, values: Array, along: int, mean: bool = True) -> Array:
    """``values`` at the points, at the nodes: at a step the ``mean`` of its sides, or their sum."""
    if axis.points.size == axis.nodes.size or values.shape[along] == 1:
        return values
    matrix = np.eye(axis.nodes.size)[axis.owners]
    if mean:
        matrix *= axis.shares[:, None]
    return (values.swapaxes(along, -1) @ matrix).swapaxes(along, -1)


def chebyshev_points(low: float, high: float, count: int) -> Array:
    """Rising points, with both ends, at which a polynomial interpolates well."""
    return low + (high - low) * (1 + chebyshev.chebpts2(count)) / 2


def lagrange(nodes: Array, points: ArrayLike) -> Array:
    """The weights, along a new last axis, of the polynomial through ``nodes`` at ``points``."""
    other = ~np.eye(nodes.size, dtype=bool)
    gaps = np.where(other, nodes[:, None] - nodes, 1.0)
    factors = np.subtract.outer(points, nodes)[..., None, :] / gaps
    return np.where(other, factors, 1.0).prod(axis=-1)


@cache
def _reference_element(degree: int) -> tuple[Array, Array, Array, Array]:
    """Nodes and weights on [-1, 1]; the matrices to Legendre coefficients, and to slopes there."""
    top = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], top.deriv().roots().real, [1.0]])
    weights = 2 / (degree * (degree + 1) * top(nodes) ** 2)
    to_legendre = np.linalg.inv(legendre.legvander(nodes, degree))
    to_slopes = legendre.legval(nodes, legendre.legder(to_legendre)).T
    return nodes, weights, to_legendre, to_slopes
