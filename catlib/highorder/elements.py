"""Piecewise polynomials on Gauss-Lobatto nodes: the representation of W in surplus.

A function is continuous, and a polynomial on each element. An element ends at ``x_crit``, so the
kink of the cost is represented exactly and costs no order of accuracy.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from ..arrays import Array


class Elements:
    """Polynomials of one ``degree`` between rising ``edges``, given by their values at nodes."""

    def __init__(self, edges: Array, degree: int) -> None:
        self.edges, self.degree = edges, degree
        top = legendre.Legendre.basis(degree)
        self._points = np.concatenate([[-1.0], top.deriv().roots().real, [1.0]])
        self._weights = 2 / (degree * (degree + 1) * top(self._points) ** 2)
        #: Takes the values at an element's nodes to its Legendre coefficients.
        self.to_legendre = np.linalg.inv(legendre.legvander(self._points, degree))
        self.half = np.diff(edges) / 2
        inner = edges[:-1, None] + self.half[:, None] * (self._points[:-1] + 1)
        self.nodes = np.append(inner, edges[-1])

    def element_of(self, x: Array) -> np.ndarray:
        """The index of the element that holds each x."""
        return np.searchsorted(self.edges[1:-1], x)

    def interpolation(self, x: Array) -> sparse.csr_array:
        """The matrix that takes values at the nodes to values at the points ``x``."""
        element, width = self.element_of(x), self.degree + 1
        local = (x - self.edges[element]) / self.half[element] - 1
        weights = legendre.legvander(local, self.degree) @ self.to_legendre
        columns = self.degree * element[:, None] + np.arange(width)
        parts = weights.ravel(), columns.ravel(), width * np.arange(x.size + 1)
        return sparse.csr_array(parts, shape=(x.size, self.nodes.size))

    def derivatives(self) -> tuple[Array, Array]:
        """First and second derivative matrices, by Galerkin's method with a lumped mass."""
        slope = legendre.legval(self._points, legendre.legder(self.to_legendre)).T
        weighted = self._weights[:, None] * slope
        size = self.nodes.size
        mass, first, second = np.zeros((size, 1)), np.zeros((size, size)), np.zeros((size, size))
        for e, half in enumerate(self.half):
            own = slice(e * self.degree, (e + 1) * self.degree + 1)
            mass[own, 0] += half * self._weights
            first[own, own] += weighted
            second[own, own] -= slope.T @ weighted / half
        return first / mass, second / mass
