"""The two ways in which a function of one variable is represented by its values at nodes.

:class:`Elements` are continuous piecewise polynomials. An element ends wherever the model bends,
so a kink is represented exactly and costs no order of accuracy. They always serve for surplus, and
for the price if the model bends in it. Otherwise a :class:`Spline` does with a third of the nodes.
"""

from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from .._support.arrays import Array


class Elements:
    """Polynomials of one ``degree`` between rising ``edges``, on Gauss-Lobatto nodes.

    A coefficient may jump at ``bends``, which are among the edges. So it is evaluated at
    ``points``, which has both sides of each bend, and then brought to the nodes by :meth:`gather`.
    """

    def __init__(self, edges: Array, degree: int, bends: ArrayLike = ()) -> None:
        self.edges, self.degree = edges, degree
        self._lobatto, self._weights, self._to_legendre = _reference_element(degree)
        self._half = np.diff(edges) / 2
        inner = edges[:-1, None] + self._half[:, None] * (self._lobatto[:-1] + 1)
        self.nodes = np.append(inner, edges[-1])

        at = np.flatnonzero(np.isin(edges[1:-1], bends)) + 1
        left, right = self._half[at - 1], self._half[at]
        self._bends, self._right_share = degree * at, right / (left + right)
        self.points = np.append(self.nodes, edges[at] + 1e-7 * right)
        self.points[self._bends] -= 1e-7 * left

    def gather(self, values: Array, axis: int) -> Array:
        """Values at the nodes from those at ``points``; a bend takes a mean of its two sides."""
        if values.shape[axis] == 1:
            return values
        values = values.swapaxes(axis, -1)
        own = values[..., : self.nodes.size].copy()
        step = values[..., self.nodes.size :] - own[..., self._bends]
        own[..., self._bends] += self._right_share * step
        return own.swapaxes(axis, -1)

    def stencils(self, x: Array) -> tuple[np.ndarray, Array]:
        """For each x, along a new last axis, the nodes of its element and their weights."""
        element = np.searchsorted(self.edges[1:-1], x)
        local = (x - self.edges[element]) / self._half[element] - 1
        columns = self.degree * element[..., None] + np.arange(self.degree + 1)
        basis = legendre.legvander(local.ravel(), self.degree)
        return columns, (basis @ self._to_legendre).reshape(columns.shape)

    def interpolation(self, x: Array) -> Array:
        """The matrix that takes values at the nodes to values at the points ``x``."""
        matrix = np.zeros((x.size, self.nodes.size))
        np.put_along_axis(matrix, *self.stencils(x), axis=1)
        return matrix

    def derivatives(self, open_ends: bool = False) -> tuple[Array, Array]:
        """First and second derivative matrices, by Galerkin's method with a lumped mass.

        At the two ends the second derivative is the polynomial's own if ``open_ends``, or else 0.
        """
        slope = legendre.legval(self._lobatto, legendre.legder(self._to_legendre)).T
        weighted = self._weights[:, None] * slope
        size, stiffness = self.nodes.size, slope.T @ weighted
        mass, first, second = np.zeros((size, 1)), np.zeros((size, size)), np.zeros((size, size))
        for e, half in enumerate(self._half):
            own = slice(e * self.degree, (e + 1) * self.degree + 1)
            mass[own, 0] += half * self._weights
            first[own, own] += weighted
            second[own, own] -= stiffness / half
        first, second = first / mass, second / mass
        second[[0, -1]] = 0.0
        if open_ends:
            own_second = slope @ slope
            second[0, : self.degree + 1] = own_second[0] / self._half[0] ** 2
            second[-1, -self.degree - 1 :] = own_second[-1] / self._half[-1] ** 2
        return first, second


class Spline:
    """A spline of degree up to 7 through equally spaced ``nodes``, used like Elements.

    One polynomial would be unstable when prices revert slowly; a spline is local, and is not.
    Unless ``open_ends``, it flattens to a cubic at the ends, which keeps errors there from growing.
    """

    def __init__(self, nodes: Array, open_ends: bool) -> None:
        self.nodes = self.points = self.edges = nodes
        self._open_ends = open_ends

    @cached_property
    def interpolation(self) -> BSpline:
        """The function that gives the matrix from values at the nodes to values at some points."""
        natural = [(order, np.zeros(self.nodes.size)) for order in (4, 5, 6)]
        ends = None if self._open_ends else (natural, natural)
        count = self.nodes.size
        return make_interp_spline(self.nodes, np.eye(count), k=min(7, count - 1), bc_type=ends)

    def gather(self, values: Array, axis: int) -> Array:
        """The values themselves: a spline has no bends."""
        return values

    def derivatives(self, open_ends: bool = False) -> tuple[Array, Array]:
        """First and second derivative matrices."""
        return self.interpolation(self.nodes, 1), self.interpolation(self.nodes, 2)


def lagrange(nodes: Array, points: ArrayLike) -> Array:
    """The weights, along a new last axis, of the polynomial through ``nodes`` at ``points``."""
    other = ~np.eye(nodes.size, dtype=bool)
    gaps = np.where(other, nodes[:, None] - nodes, 1.0)
    return np.where(other, (np.asarray(points)[..., None, None] - nodes) / gaps, 1.0).prod(axis=-1)


@cache
def _reference_element(degree: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on [-1, 1], and the matrix from values there to Legendre coefficients."""
    top = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1.0], top.deriv().roots().real, [1.0]])
    weights = 2 / (degree * (degree + 1) * top(nodes) ** 2)
    return nodes, weights, np.linalg.inv(legendre.legvander(nodes, degree))
