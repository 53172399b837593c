"""The condition at the ruin level, where the mesh of a firm that can be closed begins.

If a firm just above that level touches it at once, whatever it does, W there is the cost at ruin.
The first node is then *pinned* to it. Any ordinary diffusion has that effect.

If the firm can keep away from the level, W just above it is an unknown like any other: the barrier
is *open*. A hedge under which the firm would touch it then *leaks*: the first node is closed at the
rate at which drift and diffusion empty its share of the mesh. The leak by diffusion is stiff, so a
firm that could switch its noise off, but prefers to be closed, is solved slowly and with a warning.
"""

import numpy as np

from .._support.arrays import Array, expand
from ..model.equations import Equations
from .elements import to_nodes
from .layout import Layout

#: "Just above" is this share of the size of surplus: well inside any element, and above rounding.
_JUST_ABOVE = 1e-8
#: A time vanishes with the distance if a tenth of the distance shortens it by more than this.
_SHORTER = 1.01


class Barrier:
    """The barrier of ``layout``, from the coefficients near it.

    ``incomes`` and ``compensator`` are what pricing and the jumps add to the drift between
    catastrophes, indexed [scarcity, y, u]. An arrival factor, at most ``most_factor``, multiplies
    the compensator and the second, stormy income.
    """

    def __init__(
        self,
        equations: Equations,
        layout: Layout,
        hedges: Array,
        incomes: Array,
        compensator: Array,
        most_factor: float,
    ) -> None:
        level = equations.barrier
        y = layout.y.points
        self.stormy = incomes[1] + compensator

        def drift(distance: float) -> Array:
            return equations.drift(level + distance, y[:, None], hedges) + incomes[0]

        def variance(distance: float) -> Array:
            return equations.volatility(level + distance, y[:, None], hedges) ** 2 / 2

        # Feller's test, for coefficients that may vanish at the level. Drift crosses a distance d
        # in the time d / |b|, and diffusion in d^2 / variance, unless b d outweighs the variance.
        near = _JUST_ABOVE * (equations.unit + abs(level))
        here = drift(near) + most_factor * self.stormy
        further = drift(10 * near) + most_factor * self.stormy
        by_drift = (here < 0) & (10 * here < _SHORTER * further)
        is_quick = 100 * variance(near) > _SHORTER * variance(10 * near)
        by_diffusion = is_quick & (_SHORTER * here * near < variance(near))
        # Losses so many and small that they have no mean act as a diffusion does.
        by_losses = (equations.jumps.head_index >= 1) & (compensator > 0)
        self.pinned = bool((by_drift | by_diffusion | by_losses).all())

        #: The cost of closure at the ruin level, for each y.
        self.cost = to_nodes(layout.y, expand(equations.cost_at_ruin(level, y), y), 0)
        #: The first node's share of the mesh.
        self.width = layout.x.masses[0]
        self._calm = drift(0.0)
        self._diffusive_speed = by_diffusion.all(axis=0) * variance(self.width) / self.width

    def leak(self, by_scarcity: Array, factor: float) -> Array:
        """The rate [y, u] at which the first node is closed, for these weights on scarcities."""
        drift = np.tensordot(by_scarcity, self._calm + factor * self.stormy, 1)
        return (np.maximum(-drift, 0.0) + self._diffusive_speed) / self.width
