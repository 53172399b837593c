"""The two ways in which a function of one variable is represented by its values at nodes.

:class:`Elements` are continuous piecewise polynomials. An element ends wherever the model breaks,
so a kink is represented exactly and costs no order of accuracy. They always serve for surplus, and
for the price if the model breaks in it. Otherwise a :class:`Spline` does with a third of the nodes.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from .._support.arrays import Array

#: The two sides of a step are read this share of their elements away from it, or, if that is more,
#: as far as the survey may have misplaced it.
_INSIDE, _MISPLACED = 1e-7, 3e-8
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
        self.edges, self.degree = edges, degree
        self._lobatto, self._weights, self._to_legendre, self._slope = _reference_element(degree)
        self._half = np.diff(edges) / 2
        self._columns = degree * np.arange(self._half.size)[:, None] + np.arange(degree + 1)
        inner = edges[:-1, None] + self._half[:, None] * (self._lobatto[:-1] + 1)
        self.nodes = np.append(inner, edges[-1])
        #: The weight of each node in an integral.
        self.masses = np.append(np.outer(self._half, self._weights[:-1]), 0.0)
        self.masses[degree::degree] += self._half * self._weights[-1]

        # At a step, the node's own place among the points is its left side. Right sides come last.
        at = np.flatnonzero(np.isin(edges[1:-1], steps)) + 1
        halves = np.array([self._half[at - 1], self._half[at]])
        away = np.maximum(_INSIDE * halves, _MISPLACED * (np.abs(edges[at]) + self._half.min()))
        sides = edges[at] + [[-1], [1]] * away
        self._steps, self.points = degree * at, np.append(self.nodes, sides[1])
        self.points[self._steps] = sides[0]
        # Each side counts by the time that the state spends there: its width over its variance.
        variances = variance(sides)
        dwell = halves / np.where(variances.all(axis=0), variances, 1.0)
        #: The node of each point, and the point's share of it.
        self.owners = np.append(np.arange(self.nodes.size), self._steps)
        self.shares = np.append(np.ones(self.nodes.size), dwell[1] / dwell.sum(axis=0))
        self.shares[self._steps] = dwell[0] / dwell.sum(axis=0)

    def stencils(self, x: Array) -> tuple[np.ndarray, Array]:
        """For each x, along a new last axis, the nodes of its element and their weights."""
        element = np.searchsorted(self.edges[1:-1], x)
        local = (x - self.edges[element]) / self._half[element] - 1
        columns = self.degree * element[..., None] + np.arange(self.degree + 1)
        basis = legendre.legvander(local.ravel(), self.degree)
        return columns, (basis @ self._to_legendre).reshape(columns.shape)

    def interpolation(self, x: Array) -> Array:
        """The matrix that takes values at the nodes to values at the places ``x``."""
        matrix = np.zeros((x.size, self.nodes.size))
        np.put_along_axis(matrix, *self.stencils(x), axis=1)
        return matrix

    def from_points(self, x: Array) -> Array:
        """The same from values at the points, so that each side of a step keeps its own."""
        if not self._steps.size:
            return self.interpolation(x)
        matrix = self.interpolation(x)[:, self.owners]
        on_right = x[:, None] > self.nodes[self._steps]
        matrix[:, self._steps] *= ~on_right
        matrix[:, self.nodes.size :] *= on_right
        return matrix

    def by_element(self, weights: Array) -> Array:
        """Rows of weights on the nodes, summed by element. Two elements share a node by width."""
        return (weights / self.masses)[..., self._columns] @ self._weights * self._half

    def last_coefficients(self, values: Array) -> Array:
        """For rows of ``values``, the size of the top Legendre coefficient of each element."""
        return np.abs(values[..., self._columns] @ self._to_legendre[-1])

    def damping(self, speed: Array, variance: Array) -> Array:
        """A matrix that damps the jump of the slope between two elements, where drift dominates.

        Galerkin's derivative loses no energy. So without diffusion an error does not leave with the
        drift, but travels against it as a sawtooth. This penalty acts as upwinding would, and is 0
        on a function with a continuous slope. ``speed`` and ``variance`` are given at the nodes.
        """
        matrix, edges = np.zeros((self.nodes.size,) * 2), self._columns[1:, 0]
        widths = 2 * np.sqrt(self._half[1:] * self._half[:-1])
        # Diffusion alone copes until the drift crosses an element about as fast as it does.
        excess = np.maximum(speed[edges] * widths - self.degree**2 * variance[edges], 0.0)
        for n in np.flatnonzero(excess):
            # The jump of the slope at this edge, as weights on the nodes of its two elements.
            jump = np.zeros(2 * self.degree + 1)
            jump[: self.degree + 1] -= self._slope[-1] / self._half[n]
            jump[self.degree :] += self._slope[0] / self._half[n + 1]
            strength = _PENALTY * excess[n] * widths[n] / self.degree**4
            near = slice(n * self.degree, (n + 2) * self.degree + 1)
            matrix[near, near] -= strength * np.outer(jump, jump)
        return matrix / self.masses[:, None]

    def derivatives(self, open_start: bool = False, open_end: bool = False) -> tuple[Array, Array]:
        """First and second derivative matrices, by Galerkin's method with a lumped mass.

        At an open end the second derivative is the polynomial's own, and at any other it is 0.
        """
        slope = self._slope
        weighted = self._weights[:, None] * slope
        size, stiffness = self.nodes.size, slope.T @ weighted
        first, second = np.zeros((size, size)), np.zeros((size, size))
        for element, half in enumerate(self._half):
            own = slice(element * self.degree, (element + 1) * self.degree + 1)
            first[own, own] += weighted
            second[own, own] -= stiffness / half
        first, second = first / self.masses[:, None], second / self.masses[:, None]
        own_second = slope @ slope
        second[0, : self.degree + 1] = open_start * own_second[0] / self._half[0] ** 2
        second[-1, -self.degree - 1 :] = open_end * own_second[-1] / self._half[-1] ** 2
        return first, second


class Spline:
    """A spline of degree up to 7 through equally spaced ``nodes``, used like Elements.

    One polynomial would be unstable when prices revert slowly; a spline is local, and is not.
    Unless ``open_ends``, it flattens to a cubic at the ends, which keeps errors there from growing.
    """

    def __init__(self, nodes: Array, open_ends: bool) -> None:
        self.nodes = self.points = self.edges = nodes
        self.owners, self.shares = np.arange(nodes.size), np.ones(nodes.size)
        self._open_ends = open_ends

    @cached_property
    def interpolation(self) -> BSpline:
        """The function that gives the matrix from values at the nodes to values at some points."""
        natural = [(order, np.zeros(self.nodes.size)) for order in (4, 5, 6)]
        ends = None if self._open_ends else (natural, natural)
        count = self.nodes.size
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
    matrix = np.eye(axis.nodes.size)[axis.owners] * (axis.shares[:, None] if mean else 1.0)
    return (values.swapaxes(along, -1) @ matrix).swapaxes(along, -1)


def lagrange(nodes: Array, points: ArrayLike) -> Array:
    """The weights, along a new last axis, of the polynomial through ``nodes`` at ``points``."""
    other = ~np.eye(nodes.size, dtype=bool)
    gaps = np.where(other, nodes[:, None] - nodes, 1.0)
    return np.where(other, (np.asarray(points)[..., None, None] - nodes) / gaps, 1.0).prod(axis=-1)


@cache
def _reference_element(degree: int) -> tuple[Array, Array, Array, Array]:
    """Nodes and weights on [-1, 1]; the matrices to Legendre coefficients, and to slopes there."""
    top = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], top.deriv().roots().real, [1.0]])
    weights = 2 / (degree * (degree + 1) * top(nodes) ** 2)
    to_legendre = np.linalg.inv(legendre.legvander(nodes, degree))
    return nodes, weights, to_legendre, legendre.legval(nodes, legendre.legder(to_legendre)).T
