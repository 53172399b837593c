"""How a field on the nodes is read at other states."""

import numpy as np

from .._support.arrays import Array
from .controls import Controls
from .elements import lagrange
from .layout import Layout


class Reader:
    """Reads fields on the points, indexed [y, x, k], at the states (``x[n]``, ``y[n]``)."""

    def __init__(self, layout: Layout, x: Array, y: Array) -> None:
        self._layout = layout
        # Each state is the pair (_i, _j) of indices into the distinct x and y.
        xs, self._i = np.unique(x, return_inverse=True)
        self._ys, self._j = np.unique(y, return_inverse=True)
        self._in_x = layout.x.from_points(xs)
        self._in_y = layout.y.from_points(self._ys)

    def values(self, field: Array) -> Array:
        """A field [y, x] on the nodes, at each state."""
        return self.rows(self._layout.on_points(field)[..., None])[:, 0]

    def rows(self, field: Array) -> Array:
        """A field [y, x, k] at each state."""
        return self._across(self._along(field))

    def hedges(self, table: Array, controls: Controls, smooth: bool) -> Array:
        """The hedge that minimises the interpolated ``table`` at each state.

        Unless the table is ``smooth`` in y, ripples from its large entries at high prices can swamp
        the small ones at low prices. The hedges at the nodes are of one size, and have no such
        trouble. So the result is kept near their local interpolant, as far as that can be trusted.
        """
        lines = self._along(table)
        hedges = controls.best(self._across(lines))
        has_steps = self._layout.y.points.size > self._layout.y.nodes.size
        if smooth or has_steps:  # no interpolant may cross a step
            return hedges
        at_nodes = controls.best(lines.reshape(-1, controls.count)).reshape(lines.shape[:2])
        cubic = np.vecdot(at_nodes[self._i], self._local(4)[self._j])
        quintic = np.vecdot(at_nodes[self._i], self._local(6)[self._j])
        # At a kink, the quintic's error is up to 15 times its distance from the cubic.
        doubt = 20 * np.abs(quintic - cubic) + 1e-4
        hedges = hedges.clip(quintic - doubt, quintic + doubt)
        return hedges.clip(controls.values[0], controls.values[-1])

    def _along(self, field: Array) -> Array:
        """The field at each distinct x, indexed [x, y, k]."""
        ny, nx, count = field.shape
        by_node = field.transpose(1, 0, 2).reshape(nx, -1)
        return (self._in_x @ by_node).reshape(-1, ny, count)

    def _across(self, lines: Array) -> Array:
        """From the ``lines`` of :meth:`_along` to the states themselves, indexed [state, k]."""
        if len(lines) * self._ys.size <= 4 * self._i.size:  # the states nearly form a table
            return (self._in_y @ lines)[self._i, self._j]
        return (self._in_y[self._j, None] @ lines[self._i])[:, 0]

    def _local(self, count: int) -> Array:
        """For each distinct y, the weights of the polynomial through the nearest nodes."""
        nodes = self._layout.y.nodes
        first = np.searchsorted(nodes, self._ys) - count // 2
        first = first.clip(0, nodes.size - count)
        weights = np.zeros(self._in_y.shape)
        for start in np.unique(first):
            near = slice(start, start + count)
            weights[first == start, near] = lagrange(nodes[near], self._ys[first == start])
        return weights
