"""When and where a path is ruined within a step.

Given both ends of a step, the surplus without its losses is a Brownian bridge. The bridge is drawn
at the moment of each loss, in their order. Between two such moments it touches the barrier with a
known chance, and at each the loss may carry the path across. So no ruin is missed between dates,
and no loss is met with income that comes after it.
"""

from typing import NamedTuple

import numpy as np

from .._support.arrays import TINY, Array
from .loops import OUT_OF_REACH
from .shocks import Shock


class Ruin(NamedTuple):
    """For each path, the share of the step at which it is ruined (inf if not), and its surplus."""

    moment: Array
    surplus: Array


def find_ruin(
    barrier: float, x: Array, gain: Array, variance: Array, shock: Shock, losses: Array
) -> Ruin:
    """The ruin of paths that start at ``x``, and over the step ``gain`` so much but for ``losses``.

    ``variance`` is that of the step's diffusion. There is one loss for each event of ``shock``.
    """
    ruin = Ruin(np.full(x.size, np.inf), np.full(x.size, barrier))
    # For each path: the share of the step that is done, its height, and the gain still to come.
    done, height, rest = np.zeros(x.size), x - barrier, gain.copy()
    patience = shock.patience.copy()

    def advance(paths: np.ndarray | slice, moment: Array | float, normals: Array | float) -> None:
        """Move ``paths`` along their bridges to ``moment``, and ruin those that touch."""
        span, left = moment - done[paths], 1 - done[paths]
        spread = np.sqrt(variance[paths] * span * (1 - span / left))
        rise = rest[paths] * span / left + spread * normals
        start, end = height[paths], height[paths] + rise
        # A bridge from the height a to b stays clear with the chance 1 - exp(-2 a b / variance). So
        # a path touches once minus the logarithms of those chances add up to its patience.
        heights = np.maximum(start, 0.0) * np.maximum(end, 0.0)
        exponent = 2 * heights / (variance[paths] * span + TINY)
        with np.errstate(divide="ignore"):
            patience[paths] += np.log(-np.expm1(-exponent))
        touches = (patience[paths] <= 0) & np.isinf(ruin.moment[paths])
        # The moment of touching is taken to divide the span as the two heights do.
        share = np.abs(start) / (np.abs(start) + np.abs(end) + TINY)
        ruin.moment[paths] = np.where(touches, done[paths] + share * span, ruin.moment[paths])
        done[paths], height[paths], rest[paths] = moment, end, rest[paths] - rise

    moments, normals = 1 - shock.ages, shock.bridge_normals
    waiting = np.argsort(moments, kind="stable")
    while waiting.size:  # the first event of each path, then the second, and so on
        first = np.unique(shock.hit[waiting], return_index=True)[1]
        events, waiting = waiting[first], np.delete(waiting, first)
        paths = shock.hit[events]
        advance(paths, moments[events], normals[events])
        height[paths] -= losses[events]
        falls = (height[paths] <= 0) & np.isinf(ruin.moment[paths])
        ruin.moment[paths[falls]] = moments[events[falls]]
        ruin.surplus[paths[falls]] += height[paths[falls]]
    # Only a path within a few deviations of the barrier has any chance of touching it now.
    near = height * (height + rest) <= OUT_OF_REACH * variance
    advance(np.flatnonzero(near & (done < 1)), 1.0, 0.0)
    return ruin
