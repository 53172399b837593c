"""When and where a path is ruined within a step.

Given both ends of a step, the surplus without its losses is a Brownian bridge. The bridge is drawn
at the moment of each loss, in their order. Between two such moments it touches the barrier with a
known chance, and at each the loss may carry the path across. So no ruin is missed between dates,
and no loss is met with income that comes after it.
"""

from typing import Any

import numpy as np

from .._support.arrays import TINY, Array
from .loops import OUT_OF_REACH
from .shocks import Shock


def find_ruin(
    barrier: float, x: Array, gain: Array, variance: Array, shock: Shock, losses: Array
) -> tuple[Array, Array]:
    """For each path, the share of the step at which it is ruined (inf if not), and its surplus.

    The paths start at ``x``, and over the step ``gain`` so much but for ``losses``, of which there
    is one for each event of ``shock``. ``variance`` is that of the step's diffusion.
    """
    ruined_at = np.full(x.size, np.inf)
    landing = np.full(x.size, barrier)
    done = np.zeros(x.size)  # the share of the step
    height = x - barrier
    to_come = gain.copy()
    patience = shock.patience.copy()

    def advance(paths: np.ndarray, moment: Any, normals: Any) -> None:
        """Move ``paths`` along their bridges to ``moment``, and ruin those that touch."""
        begun = done[paths]
        span = moment - begun
        share = span / (1 - begun)  # of what is left of the step
        spread = variance[paths] * span
        rise = to_come[paths] * share + np.sqrt(spread * (1 - share)) * normals
        start = height[paths]
        end = start + rise
        # A bridge from the height a to b stays clear with the chance 1 - exp(-2 a b / variance). So
        # a path touches once minus the logarithms of those chances add up to its patience.
        exponent = 2 * start.clip(0.0) * end.clip(0.0) / (spread + TINY)
        with np.errstate(divide="ignore"):
            patience[paths] += np.log(-np.expm1(-exponent))
        touches = (patience[paths] <= 0) & np.isinf(ruined_at[paths])
        # The moment of touching is taken to divide the span as the two heights do.
        touched_at = begun + span * abs(start) / (abs(start) + abs(end) + TINY)
        ruined_at[paths[touches]] = touched_at[touches]
        done[paths] = moment
        height[paths] = end
        to_come[paths] -= rise

    moments = 1 - shock.ages
    waiting = np.argsort(moments, kind="stable")
    while waiting.size:  # the first event of each path, then the second, and so on
        paths, first = np.unique(shock.hit[waiting], return_index=True)
        events = waiting[first]
        waiting = np.delete(waiting, first)
        advance(paths, moments[events], shock.bridge_normals[events])
        height[paths] -= losses[events]
        fallen = paths[(height[paths] <= 0) & np.isinf(ruined_at[paths])]
        ruined_at[fallen] = done[fallen]
        landing[fallen] += height[fallen]
    # Only a path within a few deviations of the barrier has any chance of touching it now.
    near = height * (height + to_come) <= OUT_OF_REACH * variance
    advance(np.flatnonzero(near & (done < 1)), 1.0, 0.0)
    return ruined_at, landing
