"""Anderson acceleration of a fixed point iteration ``x = g(x)``.

The next guess combines the last few images ``g(x)`` with the weights, summing to one, that make
the same combination of the residuals ``g(x) - x`` smallest.
"""

import numpy as np

from .arrays import Array


class Anderson:
    """Remembers up to ``depth`` earlier passes and proposes the next guess.

    It moves the share ``damping`` of the way from the guesses to their images. With ``depth=0``
    that is the plain damped iteration.
    """

    def __init__(self, depth: int = 6, damping: float = 1.0) -> None:
        self._depth = depth
        self._damping = damping
        self._images: list[Array] = []
        self._residuals: list[Array] = []

    def next(self, guess: Array, image: Array) -> Array:
        """The guess to try after ``guess`` was mapped to ``image``."""
        residual = image - guess
        image = guess + self._damping * residual
        kept = 1 + self._depth
        if self._residuals and residual @ residual > self._residuals[-1] @ self._residuals[-1]:
            kept = min(kept, 2)  # a residual that rises shows that older passes no longer hold
        self._images = [*self._images, image][-kept:]
        self._residuals = [*self._residuals, residual][-kept:]
        if len(self._images) == 1:
            return image
        changes = np.diff(self._residuals, axis=0).T
        weights = np.linalg.lstsq(changes, residual, rcond=1e-10)[0]
        return image - weights @ np.diff(self._images, axis=0)
