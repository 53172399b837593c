"""Anderson acceleration of a fixed point iteration ``x = g(x)``.

The next guess combines the last few images ``g(x)`` with the weights, summing to one, that make
the same combination of the residuals ``g(x) - x`` smallest.
"""

import numpy as np

from .arrays import Array


class Anderson:
    """Remembers up to ``depth`` earlier passes and proposes the next guess."""

    def __init__(self, depth: int = 6) -> None:
        self._depth = depth
        self._images: list[Array] = []
        self._residuals: list[Array] = []

    def next(self, guess: Array, image: Array) -> Array:
        """The guess to try after ``guess`` was mapped to ``image``."""
        self._images = [*self._images[-self._depth :], image]
        self._residuals = [*self._residuals[-self._depth :], image - guess]
        if len(self._images) == 1:
            return image
        changes = np.diff(self._residuals, axis=0).T
        weights = np.linalg.lstsq(changes, self._residuals[-1], rcond=1e-10)[0]
        return image - weights @ np.diff(self._images, axis=0)
