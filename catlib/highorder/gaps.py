"""How two solutions of one problem differ, and the words for a difference that is too large."""

import dataclasses
from typing import Any

import numpy as np

from .._support.arrays import Array
from .window import Window

_BESIDE = np.linspace(-0.5, 0.5, 9)[:, None]  # in widths of the finest element
_DIRECTIONS = {
    "surplus": "the mesh in surplus",
    "price": "the mesh in the price",
    "time": "the time step",
    "hedge": "the table of hedges",
    "losses": "the rule for the losses",
}


class Reading:
    """A solution, with its values and hedges at the probes ``states``."""

    def __init__(self, solution: Any, states: tuple[Array, ...]) -> None:
        self.solution, self.states = solution, states
        self.values, self.hedges = solution.value(*states), solution.hedge(*states)


@dataclasses.dataclass(frozen=True)
class Gap:
    """How two solutions differ. ``miss`` is in multiples of what is allowed."""

    miss: float
    value: float
    hedge: float
    #: The relative difference at the initial state, and relative to the usual size of the value.
    start: float
    gross: float
    #: Where the miss is largest.
    state: tuple[float, ...]


def compare(fine: Reading, coarse: Reading, view: Window, tol: float) -> Gap:
    """The difference as ``Solution.error`` defines it. The hedge is allowed ten times ``tol``."""
    states = fine.states
    values, hedges = fine.values, fine.hedges
    # The usual size of the value is that at the start, beside the bends, at the middle price.
    beside = np.abs(states[0].ravel() - view.bends_x[:, None]).min(axis=0) <= view.length / 10
    usual = np.abs(values[beside, -1, 0]).max() + 1e-300
    if values.min() < 0 < values.max():
        floor = np.abs(values[np.abs(states[0].ravel() - view.bends_x[0]) <= view.length]).max()
    else:
        floor = 1e-3 * usual
    change = np.abs(values - coarse.values)
    in_value = change / np.maximum(np.abs(values), floor)
    in_hedge = np.abs(hedges - coarse.hedges)
    # Where the hedge jumps, two levels may put the jump on either side of a probe. That is no miss.
    if (far := in_hedge > 0.1).any():
        x, y, t = (np.broadcast_to(axis, far.shape)[far] for axis in states)
        around = fine.solution.hedge(np.clip(x + view.finest * _BESIDE, *view.x), y, t)
        nearest = np.abs(around - coarse.hedges[far]).min(axis=0)
        jumps = np.abs(np.diff(around, axis=0)).max(axis=0) > in_hedge[far] / 2
        in_hedge[far] = np.where(jumps & (nearest < in_hedge[far] / 4), 0.0, in_hedge[far])
    misses = np.maximum(in_value, in_hedge / (10 * max(1.0, hedges.max()))) / tol
    state = tuple(float(np.broadcast_to(a, misses.shape).flat[misses.argmax()]) for a in states)
    start = change[-1, -1, 0] / (abs(values[-1, -1, 0]) + 1e-300)
    gross = max((change / (np.abs(values) + usual)).max(), min(start, 100 * in_value.max()))
    value, hedge = float(in_value.max()), float(in_hedge.max())
    return Gap(float(misses.max()), value, hedge, float(start), float(gross), state)


def cause(view: Window, measured: dict[str, float], gap: Gap | None) -> str:
    """What was measured about a miss: its place, and the direction in which it is largest."""
    words = []
    if gap is not None:
        place = "x = {:.3g}, y = {:.2g}, t = {:.3g}".format(*gap.state)
        words.append(
            f"The miss is largest at {place}; at the start the value's is {gap.start:.0e}."
        )
    if "unstable" in measured:
        words.append("The shortest time step that the limit on work allows is unstable.")
    elif measured:
        direction = _DIRECTIONS[max(measured, key=measured.__getitem__)]
        words.append(f"On a coarser level, refining {direction} changed the result most.")
    else:
        words.append("The limit on work left no room to measure the cause.")
    travel = max(map(abs, view.travel))
    beside_kink = gap is None or abs(gap.state[0] - view.bends_x).min() <= 1.5 * travel
    if beside_kink and view.spread == 0:
        words.append("There is no diffusion in surplus to smooth the kink of the cost.")
    elif beside_kink and travel > 30 * view.spread:
        words.append(
            f"The drift carries the kink of the cost by {travel:.3g}, and volatility smooths it "
            f"over only {view.spread:.2g}; are surplus, sigma_x and the losses in the same unit?"
        )
    return " ".join(words)
