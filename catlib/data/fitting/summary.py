"""What the two fits share: their confidence level, random draws, notes on them and printed form."""

import textwrap
from collections.abc import Iterable

import numpy as np
from scipy.special import ndtr, ndtri

from ..._support.arrays import Interval
from ..._support.errors import real, whole

Seed = int | np.random.Generator


def check_level(level: float) -> float:
    """Return the confidence level, or raise if it is out of range."""
    if not 0.5 <= real("level", level) <= 0.999:
        raise ValueError(f"level must lie between 0.5 and 0.999, such as 0.95, not {level!r}")
    return float(level)


def generator(seed: Seed, stream: int) -> np.random.Generator:
    """Random numbers on a stream of their own, so that two fits can be given one seed."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng([whole("seed", seed, at_least=0), stream])


def normal_above(low: float, rng: np.random.Generator) -> float:
    """A standard normal draw, given that it exceeds ``low``."""
    share = rng.uniform(1e-9, 1 - 1e-9)  # clear of the ends, where the draw is infinite
    return -ndtri(share * ndtr(-low))


def draw_notes(name: str, score_of_zero: float) -> tuple[str]:
    """The notes of a fit whose parameter ``name`` was drawn, given that it is positive."""
    left_out = ndtr(score_of_zero)
    return (f"One random draw. Draws leave out the {left_out:.0%} confidence in {name} = 0.",)


def estimate(name: str, value: float, interval: Interval, remark: str = "") -> str:
    """One line of a summary."""
    low, high = interval
    return f"  {name:8}{value:<11.4g}[{low:.4g}, {high:.4g}]  {remark}".rstrip()


def summary(lines: Iterable[str], notes: Iterable[str]) -> str:
    """The lines, then the notes as a list."""
    wrapped = (textwrap.fill(n, 80, initial_indent="  - ", subsequent_indent="    ") for n in notes)
    return "\n".join([*lines, *wrapped])
