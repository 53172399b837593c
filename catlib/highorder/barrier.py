"""The condition at the ruin level, where the mesh of a firm that can be closed begins.

With any diffusion, a firm just above that level touches it at once. So W there is the cost at ruin,
and the first node is *pinned* to it.

With none, a firm that drifts upward is ruined only by a loss, and W just above the level is an
unknown like any other: the barrier is *open*. A hedge that turns the drift downward then *leaks*:
the first node is closed at the rate at which that drift empties its share of the mesh.
"""

import numpy as np

from .._support.arrays import Array, expand
from ..model.equations import Equations
from .elements import to_nodes
from .layout import Layout


class Barrier:
    """The barrier of ``layout``. ``drift`` and ``variance`` are those at it, for each [y, u].

    The drift is the one between catastrophes, so it includes the compensator.
    """

    def __init__(self, equations: Equations, layout: Layout, drift: Array, variance: Array) -> None:
        y = layout.y.points
        #: The cost of closure at the ruin level, for each y.
        self.cost = to_nodes(layout.y, expand(equations.cost_at_ruin(equations.barrier, y), y), 0)
        self.pinned = bool(variance.any() or (drift < 0).all())
        size, share = layout.x.nodes.size, layout.x.masses[0]
        matrix, offset = np.zeros((size, size)), np.zeros((self.cost.size, size))
        matrix[0, 0], offset[:, 0] = -1 / share, self.cost / share
        #: The matrix [x, x] and the offset [y, x] of (cost - W) / share at the first node.
        self.leak = matrix, offset
