"""The mean field loop, for both solvers, as in the chapter "The mean field loop".

1. *Guess* the population's means, as functions of time.
2. *Respond*: each type of insurer finds its best hedge against the guess, and its law is carried
   forward under that hedge. The means of those laws are the *image* of the guess.
3. *Stop* if the residual, the distance from the guess to its image, is within the tolerance.
4. *Mix* the guess with its image, and return to step 2.

:meth:`Loop.run` is this loop. Each solver brings its own step 2; the grid's is in
:mod:`catlib.monotone.game`.
"""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._support.acceleration import Anderson
from .._support.arrays import Array
from .._support.errors import ConvergenceError
from ..model import Means

#: The population mean of each aggregate, at some dates. The chapter calls these the moments M.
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
    """The settings of the iteration.

    A pass moves the share ``damping`` of the way from the guess to its image. If ``accelerated``,
    Anderson's method also uses the slope that the earlier passes show.
    """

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
        accept_stall: Callable[[Response], bool] = lambda _: False,
    ) -> tuple[Response, list[float]]:
        """The first response with a residual within ``tol``, and the residuals up to it.

        If the residual has stopped falling, ``accept_stall`` may end the loop there. ``name`` and
        ``remedy`` are for the error that is raised when the iterations run out.
        """
        mixer = Anderson(damping=self.damping) if self.accelerated else Anderson(0, self.damping)
        residuals = []
        for _ in range(self.max_iterations):
            response = respond(guess)  # respond
            residuals.append(response.residual)
            if response.residual <= tol:  # stop
                return response, residuals
            if self.accelerated and _has_stalled(residuals) and accept_stall(response):
                return response, residuals
            guess = _mix(mixer, guess, response)  # mix
            del response  # a grid's solutions are large
        raise ConvergenceError(
            f"{name} has residual {residuals[-1]:.1e} after {len(residuals)} iterations, and needs "
            f"{tol:.1e}; raise max_iterations, or {remedy}",
            residuals,
        )

    def first_guess(self, own: Flow, dates: Array) -> dict[str, Array]:
        """The solver's ``own`` guess at ``dates``, with the means that ``start`` gives instead."""
        means = dict(own)
        if self.start is None:
            return means
        if not isinstance(self.start, Mapping):
            raise ValueError(f"start must be a dict such as {{'weak': 0.1}}, not {self.start!r}")
        for name, guess in self.start.items():
            named(own, name)
            values = [guess(float(t)) if callable(guess) else guess for t in dates]
            if not all(isinstance(v, numbers.Real) and np.isfinite(float(v)) for v in values):
                raise ValueError(f"start[{name!r}] must be a finite number, or a function of time")
            means[name] = np.array(values, dtype=float)
        return means


def _mix(mixer: Anderson, guess: Flow, response: Response) -> Flow:
    """The next guess. The mixer sees all the means, at all dates, as one vector."""
    before = np.array(list(guess.values()))
    after = np.array([response.image[name] for name in guess])
    mixed = mixer.next(before.ravel(), after.ravel()).reshape(before.shape)
    possible = {}
    for name, means in zip(guess, mixed, strict=True):
        # Acceleration extrapolates, so each mean is held within the range of its aggregate. That
        # range includes the image, in which closed firms count as 0.
        tables = [own[name] for own in (response.image, *response.aggregates)]
        possible[name] = np.clip(means, min(map(np.min, tables)), max(map(np.max, tables)))
    return possible


def _has_stalled(residuals: list[float]) -> bool:
    best_before = min(residuals[:-_PATIENCE], default=np.inf)
    return min(residuals[-_PATIENCE:]) > best_before / 2


def pooled(shares: Sequence[float], flows: Iterable[Flow]) -> dict[str, Array]:
    """The industry's means, from those of each type."""
    each = list(flows)
    first = each[0]
    for other in each:
        if set(other) != set(first):
            raise ValueError(
                f"all types must have the same aggregates, not {sorted(first)} and {sorted(other)}"
            )
    return {name: np.dot(shares, [flow[name] for flow in each]) for name in first}


def means_at(flow: Flow | None, n: int) -> Means | None:
    """The means at the date number n; None for the single insurer, who has no flow."""
    return None if flow is None else {name: float(means[n]) for name, means in flow.items()}


def named(aggregates: Mapping[str, T], name: str) -> T:
    """``aggregates[name]``, or an error that lists the names."""
    if name not in aggregates:
        known = ", ".join(map(repr, aggregates))
        raise ValueError(f"the model has no aggregate {name!r}; it has {known}")
    return aggregates[name]
