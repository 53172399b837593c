"""What every solver returns, and the three ways to state a policy."""

import numbers
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array, Interval
from .._support.errors import warn_caller
from ..model import Model
from ..model.survey import Survey


@runtime_checkable
class Solution(Protocol):
    """A value function and its hedge on ``x_range`` by ``y_range``, up to the horizon."""

    @property
    def model(self) -> Model: ...

    @property
    def x_range(self) -> Interval: ...

    @property
    def y_range(self) -> Interval: ...

    def value(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any: ...

    def hedge(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any: ...


#: The share of their time that firms may spend outside a solution's range without a warning.
_MOST_OUTSIDE = 0.01

Feedback = Callable[[Array, Array, float], Array]
Policy = Solution | float | Callable[..., Any]


def is_equilibrium(result: object) -> bool:
    """Whether ``result`` is a mean field equilibrium, of either solver."""
    return isinstance(result, Solution) and hasattr(result, "residuals")


def survey_of(result: object) -> Survey | None:
    """The survey behind a result of either solver; None for any other policy."""
    return getattr(result, "survey", None)


def unwatched(solution: Solution) -> Solution:
    """``solution``, without its warnings about states that miss the tolerance, if it has those."""
    return getattr(solution, "unwatched", lambda: solution)()


def warn_if_outside(share: float, message: str) -> None:
    """Warn if this ``share`` of the firms' time is spent outside the range of their policy."""
    if share > _MOST_OUTSIDE:
        warn_caller(f"{message} outside the range of the policy; solve it on a wider one")


def as_feedback(model: Model, policy: Policy) -> Feedback:
    """A solution, a constant hedge or a function of (x, y, t), as one checked function.

    A solution holds its hedge constant beyond its range. The caller knows how much probability
    lies there, and must warn if that is material.
    """
    rule = _as_function(policy, model.horizon)

    def feedback(x: Array, y: Array, t: float) -> Array:
        u = np.broadcast_to(np.asarray(rule(x, y, t), dtype=float), np.broadcast(x, y).shape)
        allowed = (u >= 0) & (u <= model.u_max * (1 + 1e-12))
        if not allowed.all():
            raise ValueError(
                f"policy must give hedges in [0, u_max = {model.u_max:g}], "
                f"but gave {u[~allowed].flat[0]:g} at t = {t:g}"
            )
        return u

    return feedback


def _as_function(policy: Policy, horizon: float) -> Feedback:
    if isinstance(policy, Solution):
        if policy.model.horizon < horizon:
            raise ValueError(
                f"policy was solved up to t = {policy.model.horizon:g}, but horizon is {horizon:g}"
            )
        # A table of hedges includes states that hardly matter, and their errors need no warning.
        hedge = unwatched(policy).hedge
        return lambda x, y, t: hedge(np.clip(x, *policy.x_range), np.clip(y, *policy.y_range), t)
    if isinstance(policy, numbers.Real) and not isinstance(policy, bool):
        return lambda x, y, t: np.asarray(policy)
    if not callable(policy):
        raise ValueError(
            f"policy must be a solution, a number or a function of (x, y, t), not {policy!r}"
        )

    def explained(x: Array, y: Array, t: float) -> Array:
        try:
            return policy(x, y, t)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "policy must be a function of (x, y, t) that accepts arrays x and y (use "
                f"np.where in place of if), but calling it gave: {error}"
            ) from error

    return explained
