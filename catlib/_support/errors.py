"""What the library raises and warns, and the checks on single arguments."""

import math
import numbers
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np


class ConvergenceError(RuntimeError):
    """An iteration reached its limit. ``residuals`` holds its history, the last one last."""

    def __init__(self, message: str, residuals: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.residuals = tuple(float(r) for r in residuals)


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or than it appears to be."""


def warn_caller(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """The library's one way to warn. The warning points at the first line outside the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("catlib."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def real(
    name: str, value: object, *, above: float | None = None, at_least: float | None = None
) -> float:
    """Return ``value`` as a finite float, or raise a ValueError that says what is allowed."""
    allowed = "a finite number"
    if above is not None:
        allowed += f" above {above:g}"
    if at_least is not None:
        allowed += f" of at least {at_least:g}"
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        in_range = (above is None or number > above) and (at_least is None or number >= at_least)
        if math.isfinite(number) and in_range:
            return number
    raise ValueError(f"{name} must be {allowed}, not {value!r}")


def whole(name: str, value: object, *, at_least: int) -> int:
    """Return ``value`` as an int, or raise a ValueError that says what is allowed."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if number.is_integer() and number >= at_least:
            return int(value) if isinstance(value, numbers.Integral) else int(number)
    raise ValueError(f"{name} must be a whole number of at least {at_least}, not {value!r}")


def tolerance(tol: float | None, default: float) -> float:
    """Return ``tol``, or ``default`` for None, or raise a ValueError that says what is allowed."""
    if tol is not None and real("tol", tol, above=0.0) >= 1:
        raise ValueError(f"tol must be above 0 and below 1, not {tol!r}")
    return default if tol is None else float(tol)


def interval(name: str, ends: Any) -> tuple[float, float]:
    """Return ``ends`` as a rising pair of floats, or raise a ValueError."""
    if np.shape(ends) != (2,) or not real(name, ends[0]) <= real(name, ends[1]):
        raise ValueError(f"{name} must be a pair (low, high), not {ends!r}")
    return float(ends[0]), float(ends[1])
