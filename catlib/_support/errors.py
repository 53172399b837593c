"""What the library raises and warns, and the checks on single arguments."""

import inspect
import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np


class ConvergenceError(RuntimeError):
    """An iteration reached its limit. ``residuals`` holds its history, the last one last."""

    def __init__(self, message: str, residuals: Sequence[float] = ()) -> None:
        super().__init__(message)
        self.residuals = tuple(map(float, residuals))


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or than it appears to be."""


def warn_caller(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """The library's one way to warn. The warning points at the first line outside the library."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("catlib."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def real(name: str, value: Any, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    """Return ``value`` as a finite float, or raise a ValueError that says what is allowed."""
    if _is_real(value) and above < value < math.inf and value >= at_least:
        return float(value)
    allowed = "a finite number"
    if math.isfinite(above):
        allowed += f" above {above:g}"
    if math.isfinite(at_least):
        allowed += f" of at least {at_least:g}"
    raise ValueError(f"{name} must be {allowed}, not {value!r}")


def whole(name: str, value: Any, *, at_least: int) -> int:
    """Return ``value`` as an int, or raise a ValueError that says what is allowed."""
    if _is_real(value) and float(value).is_integer() and value >= at_least:
        return int(value)
    raise ValueError(f"{name} must be a whole number of at least {at_least}, not {value!r}")


def tolerance(tol: float | None, default: float) -> float:
    """Return ``tol``, or ``default`` for None, or raise a ValueError that says what is allowed."""
    if tol is None:
        return default
    if real("tol", tol, above=0.0) >= 1:
        raise ValueError(f"tol must be above 0 and below 1, not {tol!r}")
    return float(tol)


def interval(name: str, ends: Any) -> tuple[float, float]:
    """Return ``ends`` as a rising pair of floats, or raise a ValueError."""
    if np.shape(ends) != (2,) or not real(name, ends[0]) <= real(name, ends[1]):
        raise ValueError(f"{name} must be a pair (low, high), not {ends!r}")
    return float(ends[0]), float(ends[1])


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
