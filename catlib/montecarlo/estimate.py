"""A sample mean with its standard error."""

import math

import numpy as np
from scipy.special import ndtri

from .._support.arrays import Array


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
        self.terms = terms
        departures = terms - terms[0]  # so that the result is exact if all terms are equal
        self.mean = float(terms[0] + departures.mean())
        halves = terms[::2], terms[1::2]
        variance_of_sum = sum(half.size * (half - half[0]).var(ddof=1) for half in halves)
        self.se = math.sqrt(variance_of_sum) / terms.size
        margin = float(ndtri(0.975)) * self.se
        self.interval = self.mean - margin, self.mean + margin

    def __sub__(self, other: "Estimate") -> "Estimate":
        if not isinstance(other, Estimate):
            return NotImplemented
        if other.terms.size != self.terms.size:
            raise ValueError(
                f"paths must be the same in both runs, not {self.terms.size} and {other.terms.size}"
            )
        return Estimate(self.terms - other.terms)

    def __repr__(self) -> str:
        return f"{self.mean:.4g} (standard error {self.se:.2g})"
