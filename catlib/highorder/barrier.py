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
    """The barrier of ``layout``, from the coefficients at it.

    ``drifts`` is the drift between catastrophes, so it includes the compensator. It is indexed
    [part, scarcity, y, u]: an arrival factor, at most ``most_factor``, multiplies the second part.
    """

    def __init__(
        self,
        equations: Equations,
        layout: Layout,
        drifts: Array,
        most_factor: float,
        variance: Array,
    ) -> None:
        self.drifts, y = drifts, layout.y.points
        #: The cost of closure at the ruin level, for each y.
        self.cost = to_nodes(layout.y, expand(equations.cost_at_ruin(equations.barrier, y), y), 0)
        #: Without diffusion it is pinned too, if no hedge can turn the drift upward.
        self.pinned = bool(variance.any() or (drifts[0] + most_factor * drifts[1] < 0).all())
        size, share = layout.x.nodes.size, layout.x.masses[0]
        matrix, offset = np.zeros((size, size)), np.zeros((self.cost.size, size))
        matrix[0, 0], offset[:, 0] = -1 / share, self.cost / share
        #: The matrix [x, x] and the offset [y, x] of (cost - W) / share at the first node.
        self.leak = matrix, offset
