"""The equilibrium of several types of insurer, from either solver."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike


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
        self._types = tuple(types)
        self.shares = tuple(shares)
        self.iterations = types[0].iterations
        self.residuals = types[0].residuals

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
