"""The generator of the log price Y on a layout, which no hedge changes."""

from typing import NamedTuple

import numpy as np

from .._support.arrays import Array
from ..model.equations import Equations
from .jump_operator import JumpOperator
from .layout import Layout


class PriceOperators(NamedTuple):
    """Matrices along y: the generator of the OU process, and that of the price jumps.

    ``shifts[k]`` reads a function at y plus the k-th of ``JumpOperator.etas``. It is None if prices
    do not jump.
    """

    diffusion: Array
    jumps: Array
    shifts: Array | None

    def generator(self, factor: float) -> Array:
        """The whole generator, when catastrophes arrive ``factor`` times as often."""
        return self.diffusion + factor * self.jumps


def price_operators(equations: Equations, layout: Layout, jumps: JumpOperator) -> PriceOperators:
    """The operators on the nodes of ``layout``."""
    model = equations.model
    y = layout.y.nodes
    slope, curvature = layout.y.derivatives(layout.open_ends, layout.open_ends)
    pull = model.kappa * (model.theta - y)
    diffusion = pull[:, None] * slope + model.sigma_i**2 / 2 * curvature
    if jumps.etas.size == 1:
        return PriceOperators(diffusion, np.zeros_like(diffusion), None)

    landing = y + jumps.etas[:, None]
    inside = np.clip(landing, y[0], y[-1])
    shifts = layout.y.interpolation(inside)
    # Past an end W goes on as a line if reversion outruns the jumps, and else stays level.
    lift, _ = equations.price_diffusion(equations.marks)
    if np.abs(pull[[0, -1]]).min() > 2 * abs(lift):
        end = np.where(landing > inside, -1, 0)
        shifts += (landing - inside)[..., None] * slope[end]
    # The rule's first node has the variance of all smaller marks, but not their mean.
    missing = lift - equations.marks[1] @ equations.price_jumps
    moves = np.tensordot(jumps.arrivals, shifts, 1) + missing * slope
    return PriceOperators(diffusion, moves, shifts)
