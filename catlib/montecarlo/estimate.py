"""A sample mean with its standard error."""

import math

import numpy as np
from scipy.special import ndtri

from .._support.arrays import Array, Interval


class Estimate:
    """A simulated mean. Subtracting two gives their difference, compared path by path.

    Attributes
    ----------
    mean, se
        The estimate and its standard error.
    interval
        The 95% confidence interval, by the normal approximation.
    """

    def __init__(self, terms: Array) -> None:
        """``terms`` are independent, with one law at even positions and one at odd ones."""
        if not np.isfinite(terms).all():
            raise ValueError("the simulation overflowed; check the units of r, theta and the marks")
        self._terms = terms
        self.mean = float(terms[0] + (terms - terms[0]).mean())  # exact if all are equal
        spread = sum(part.size * (part - part[0]).var(ddof=1) for part in (terms[::2], terms[1::2]))
        self.se = math.sqrt(spread) / terms.size
        half = float(ndtri(0.975)) * self.se
        self.interval: Interval = self.mean - half, self.mean + half

    def __sub__(self, other: "Estimate") -> "Estimate":
        if not isinstance(other, Estimate):
            return NotImplemented
        if other._terms.size != self._terms.size:
            sizes = f"{self._terms.size} and {other._terms.size}"
            raise ValueError(f"paths must be the same in both runs, not {sizes}")
        return Estimate(self._terms - other._terms)

    def __repr__(self) -> str:
        return f"{self.mean:.4g} (standard error {self.se:.2g})"
