"""How a user's method is called, so that a fault in it is named and cannot pass as a number."""

import inspect
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array, floats

#: A method of a model, or any other function of arrays.
Method = Callable[..., Any]
#: Names that say what a parameter is meant to receive.
_KNOWN_NAMES = {"t", "time", "x", "y", "z", "u", "means"}


class OverflowAt(ValueError):
    """A method returned an infinite value."""


def check_signature(name: str, method: Method, original: Method) -> None:
    """Raise if ``method`` names a parameter for something that it would not receive there.

    Arguments are passed by position, so any other name is the author's own business.
    """
    passed = list(inspect.signature(original).parameters)[1:]  # without self
    own = list(inspect.signature(method).parameters)
    if name == "running_cost" and "t" in own:  # the one method that may add the date, at any place
        own.remove("t")
    for parameter, expected in itertools.zip_longest(own, passed):
        misplaced = parameter in passed or expected is None
        if parameter in _KNOWN_NAMES and parameter != expected and misplaced:
            fate = f"would receive {expected}" if expected else "would never be passed"
            raise ValueError(
                f"{name} must take the arguments of Model.{name}, ({', '.join(passed)}), in that "
                f"order; its parameter {parameter} {fate}. Only running_cost may add t"
            )


def with_date(running_cost: Method) -> Method:
    """``running_cost`` as a function of (t, x, y, u), whether and wherever it takes ``t``."""
    parameters = inspect.signature(running_cost).parameters
    if "t" not in parameters:
        return lambda t, *state: running_cost(*state)
    place = list(parameters).index("t")
    if place >= 3 or parameters["t"].kind is inspect.Parameter.KEYWORD_ONLY:
        return lambda t, *state: running_cost(*state, t=t)
    return lambda t, *state: running_cost(*state[:place], t, *state[place:])


def checked(name: str, method: Method, least: float = -math.inf, **state: ArrayLike) -> Array:
    """``method`` at ``state``: finite floats above ``least``, which broadcast with the state."""
    arrays = read_only(**state)
    return valid(name, call(name, method, arrays), arrays, least)


def read_only(**state: ArrayLike) -> dict[str, Array]:
    """Views of ``state`` that cannot be written: ``x -= 1`` must not move an engine's nodes."""
    arrays = {name: floats(values).view() for name, values in state.items()}
    for values in arrays.values():
        values.flags.writeable = False
    return arrays


def call(name: str, method: Method, state: dict[str, Array]) -> Any:
    """What ``method`` returns, with advice in place of the usual exceptions."""
    try:
        with np.errstate(all="ignore"):  # np.where evaluates both branches; the result is checked
            return method(*state.values())
    except KeyError as error:
        raise ValueError(
            f"{name} reads {error}, which is not there; an override of aggregates keeps the "
            "benchmark's means with super().aggregates(x, y, u) | {...}"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if "positional argument" in str(error) or "keyword-only argument" in str(error):
            raise ValueError(f"{name} must take the arguments of Model.{name}: {error}") from error
        shapes = ", ".join(f"{key} of shape {values.shape}" for key, values in state.items())
        raise ValueError(
            f"{name} must accept arrays that broadcast (use np.where in place of if), "
            f"but with {shapes or 'the means'} it gave: {error}"
        ) from error


def valid(name: str, result: Any, state: dict[str, Array], least: float = -math.inf) -> Array:
    """``result`` as floats, or an error that names the first state at which it is wrong."""
    values = np.asarray(result)
    shape = np.broadcast(*state.values()).shape
    if values.dtype.kind not in "fiub":
        raise ValueError(f"{name} must return real numbers, not {result!r:.80}")
    pairs = zip(values.shape[::-1], shape[::-1], strict=False)
    if values.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(
            f"{name} returned the shape {values.shape}, which does not broadcast to the shape "
            f"{shape} of its states ({', '.join(state)})"
        )
    values = floats(values)
    if not values.size or (least < values.min() and values.max() < math.inf):
        return values

    values, *axes = np.broadcast_arrays(values, *state.values())
    first = np.argmin((least < values) & (values < math.inf))
    value = values.flat[first]
    where = ", ".join(f"{key} = {a.flat[first]:g}" for key, a in zip(state, axes, strict=True))
    kind = OverflowAt if math.isinf(value) else ValueError
    sign = "must not be negative, but " if -math.inf < value < 0 else ""
    raise kind(f"{name} {sign}returned {value:g} at {where}")
