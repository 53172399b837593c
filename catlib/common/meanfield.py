"""The mean field loop, for both solvers: a fixed point in the population means.

Against a guess at the means, as functions of time, each type of insurer finds its best hedge, and
its law is carried forward under that hedge. The means of those laws, weighted by the shares of the
types, are the *image* of the guess. An equilibrium is a guess that equals its image.
"""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._support.acceleration import Anderson
from .._support.arrays import Array
from .._support.errors import ConvergenceError

#: The population mean of each aggregate, at some dates.
Flow = Mapping[str, Array]
#: A first guess at some of the means: for each name a number, or a function of time.
Start = Mapping[str, float | Callable[[float], float]]
T = TypeVar("T")

_PATIENCE = 6  # passes in which the residual must halve, or else the loop has stalled


class Response(NamedTuple):
    """The ``image`` of a guess, its distance from it, and each type's solution against it."""

    image: Flow
    residual: float
    solutions: Sequence[Any]
    #: For each type, the values that each aggregate takes on its nodes.
    aggregates: Sequence[Mapping[str, Array]]


@dataclasses.dataclass(frozen=True)
class Loop:
    """The settings of the iteration. Unless ``accelerated``, it is the plain damped one."""

    max_iterations: int = 100
    damping: float = 1.0
    accelerated: bool = True
    start: Start | None = None

    def run(
        self,
        respond: Callable[[Flow], Response],
        guess: Flow,
        tol: float,
        *,
        name: str = "the mean field iteration",
        remedy: str = "lower damping",
        accept_stall: Callable[[Response, list[float]], bool] = lambda *_: False,
    ) -> tuple[Response, list[float]]:
        """The first response with a residual within ``tol``, and the residuals up to it.

        If the residual has stopped falling, ``accept_stall`` may end the loop there. ``name`` and
        ``remedy`` are for the error that is raised when the iterations run out.
        """
        mixer = Anderson(damping=self.damping) if self.accelerated else Anderson(0, self.damping)
        residuals: list[float] = []
        for _ in range(self.max_iterations):
            response = respond(guess)
            residuals.append(response.residual)
            recent, earlier = residuals[-_PATIENCE:], residuals[:-_PATIENCE]
            stalled = self.accelerated and min(recent) > min(earlier, default=np.inf) / 2
            if response.residual <= tol or (stalled and accept_stall(response, residuals)):
                return response, residuals
            # The mixer sees all the means, at all dates, as one vector.
            before = np.array(list(guess.values()))
            after = np.array([response.image[key] for key in guess])
            mixed = mixer.next(before.ravel(), after.ravel()).reshape(before.shape)
            guess = {key: _possible(mixed[n], key, response) for n, key in enumerate(guess)}
            del response  # a grid's solutions are large
        raise ConvergenceError(
            f"{name} has residual {residuals[-1]:.1e} after {len(residuals)} iterations, and needs "
            f"{tol:.1e}; raise max_iterations, or {remedy}",
            residuals,
        )

    def first_guess(self, own: Flow, dates: Array) -> dict[str, Array]:
        """The solver's ``own`` guess at ``dates``, with the means that ``start`` gives instead."""
        if self.start is not None and not isinstance(self.start, Mapping):
            raise ValueError(f"start must be a dict such as {{'weak': 0.1}}, not {self.start!r}")
        means = dict(own)
        for name, guess in (self.start or {}).items():
            named(own, name)
            values = [guess(float(t)) if callable(guess) else guess for t in dates]
            if not all(isinstance(v, numbers.Real) and np.isfinite(float(v)) for v in values):
                raise ValueError(f"start[{name!r}] must be a finite number, or a function of time")
            means[name] = np.array(values, dtype=float)
        return means


def pooled(shares: Sequence[float], flows: Iterable[Flow]) -> dict[str, Array]:
    """The industry's means, from those of each type."""
    first, *others = each = list(flows)
    for other in others:
        if set(other) != set(first):
            raise ValueError(
                f"all types must have the same aggregates, not {sorted(first)} and {sorted(other)}"
            )
    return {name: np.dot(shares, [flow[name] for flow in each]) for name in first}


def named(aggregates: Mapping[str, T], name: str) -> T:
    """``aggregates[name]``, or an error that lists the names."""
    if name not in aggregates:
        known = ", ".join(map(repr, aggregates))
        raise ValueError(f"the model has no aggregate {name!r}; it has {known}")
    return aggregates[name]


def _possible(means: Array, name: str, response: Response) -> Array:
    """``means``, which were extrapolated, held within the range of their aggregate."""
    tables = [own[name] for own in response.aggregates]
    # The range includes the image, in which closed firms count as 0.
    values = [response.image[name], *tables]
    return np.clip(means, min(a.min() for a in values), max(a.max() for a in values))
