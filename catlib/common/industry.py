"""What the equilibria of both solvers share: their start, and the result for several types."""

import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array

#: A first guess at some of the means: for each name a number, or a function of time.
Start = Mapping[str, float | Callable[[float], float]]
T = TypeVar("T")


class Industry(Sequence[Any]):
    """The equilibrium of several types of insurer: a sequence with one equilibrium for each.

    A type's ``value``, ``hedge`` and ``share`` are its own; its ``mean`` is the whole industry's.

    Attributes
    ----------
    shares
        The share of each type in the population.
    iterations, residuals
        Those of the one loop that solved all types.
    """

    def __init__(self, types: Sequence[Any], shares: Sequence[float]) -> None:
        self._types, self.shares = tuple(types), tuple(shares)
        self.iterations, self.residuals = types[0].iterations, types[0].residuals
        for kind, share in zip(types, shares, strict=True):
            kind.share = share

    def __getitem__(self, index: Any) -> Any:
        return self._types[index]

    def __len__(self) -> int:
        return len(self._types)

    def __repr__(self) -> str:
        lines = (f"  {share:.0%}: {kind}" for share, kind in zip(self.shares, self, strict=True))
        return "\n".join([f"Industry of {len(self)} types", *lines])

    @property
    def exploitability(self) -> float:
        """The most that an insurer of any type would save by deviating."""
        return max(kind.exploitability for kind in self)

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean of the aggregate ``name`` at time t, over all types."""
        return self[0].mean(name, t)


def starting_means(start: Start | None, names: Iterable[str], times: Array) -> dict[str, Array]:
    """The means that ``start`` gives, checked, at ``times``. The others are left to the solver."""
    if start is None:
        return {}
    if not isinstance(start, Mapping):
        raise ValueError(f"start must be a dict such as {{'weak': 0.1}}, not {start!r}")
    known, means = dict.fromkeys(names), {}
    for name, guess in start.items():
        named(known, name)
        values = [guess(float(t)) if callable(guess) else guess for t in times]
        if not all(isinstance(v, numbers.Real) and np.isfinite(float(v)) for v in values):
            raise ValueError(f"start[{name!r}] must be a finite number, or a function of time")
        means[name] = np.array(values, dtype=float)
    return means


def named(aggregates: Mapping[str, T], name: str) -> T:
    """``aggregates[name]``, or an error that lists the names."""
    if name not in aggregates:
        known = ", ".join(map(repr, aggregates))
        raise ValueError(f"the model has no aggregate {name!r}; it has {known}")
    return aggregates[name]
