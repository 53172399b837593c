"""The stiff linear part of the equation, integrated exactly over a step of length h::

    W(h) = e^(hA) W(0) + integral from 0 to h of e^(sA) rate(h - s) ds,      A = A_y + A_x

The two operators act on different axes of W[y, x], so e^(sA) is a small matrix on the left times
another on the right. The integral of such a product does not split in that way. So the factor in x
is expanded in the first three Legendre polynomials of s, and the integral becomes three products.
For a rate that is quadratic in time this is exact if either operator is zero, however stiff the
other is, and it never amplifies where both are stiff.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import comb, factorial

from .._support.arrays import Array

# Polynomials on [0, 1], as rising powers of s / h. Legendre's have the mean square 1. Simpson's
# pick out the rate at the start of the step (where s = h), in its middle, and at its end.
_LEGENDRE = np.sqrt([[1], [3], [5]]) * np.array([[1, 0, 0], [-1, 2, 0], [1, -6, 6]])
_SIMPSON = np.array([[0, -1, 2], [0, 4, -4], [1, -3, 2]])
_PRODUCTS = np.array([[np.convolve(p, q) for q in _SIMPSON] for p in _LEGENDRE])
# A Taylor series of this many terms starts from a step of norm at most 1. Its error is 3e-6 in the
# fastest mode, which is about to die, and falls as the ninth power in the slower ones.
_TERMS = 9


class Product(NamedTuple):
    """The map from W to the sum over j of ``in_y[j] @ W @ in_x[j]``."""

    in_y: Array
    in_x: Array

    def __call__(self, w: Array) -> Array:
        terms = self.in_y @ w @ self.in_x
        return sum(terms[1:], start=terms[0])

    def transposed(self, weights: Array) -> Array:
        """The weights on W, given those on the result."""
        return (self.in_y.mT @ (weights @ self.in_x.mT)).sum(axis=0)


class Step(NamedTuple):
    """The maps for one length h of step. With no linear part they would be 1, h / 2 and Simpson's.

    ``coast`` advances W by half the step, and ``push`` is what a constant rate adds meanwhile.
    ``gather`` is what the whole step adds, from the rates at its start, middle and end, stacked.
    """

    coast: Product
    push: Product
    gather: Product


def steps(along_x: Array, along_y: Array, lengths: Array, size: Array) -> dict[float, Step]:
    """A step for each of ``lengths``. ``size`` is the rough size of W at each x."""
    wanted = np.unique([lengths / 2, lengths])
    # W spans many orders of magnitude, and the series must converge relative to it.
    norm_x = (np.abs(along_x) @ size / size).max()
    in_x = _moments(along_x.T, norm_x, wanted, 3)
    in_y = _moments(along_y, np.abs(along_y).sum(axis=1).max(), wanted, 5)
    for moments in in_x.values():
        moments[1:] = np.tensordot(_LEGENDRE, moments[1:], 1)
    found = {}
    for h in set(lengths):
        half = h / 2
        push = half * np.tensordot(_LEGENDRE, in_y[half][1:4], 1)
        gather = h * np.einsum("jik,kab->jaib", _PRODUCTS, in_y[h][1:])
        found[h] = Step(
            coast=Product(in_y[half][:1], in_x[half][:1]),
            push=Product(push, in_x[half][1:]),
            gather=Product(gather.reshape(3, len(along_y), -1), in_x[h][1:]),
        )
    return found


def _moments(matrix: Array, norm: float, lengths: Array, count: int) -> dict[float, Array]:
    """For each of the rising ``lengths``, e^(hA) and then the means of e^(sA) (s / h)^k over s.

    They come from the Taylor series over a tiny step, which is doubled again and again.
    """
    k = np.arange(count)[:, None]
    n = np.arange(_TERMS)
    series = np.vstack([np.ones(_TERMS), 1 / (n + k + 1)]) / factorial(n)
    # The second half of a doubled step is the first, advanced by e^(hA), with s shifted by h.
    halved = 0.5 ** (k + 1)
    shifted = np.eye(count + 1)
    shifted[1:, 1:] = halved * comb(k, k.T)

    found: dict[float, Array] = {}
    for wanted in lengths:
        h = wanted / 2
        if h in found:
            moments = found[h]
        else:
            doublings = math.ceil(math.log2(max(wanted * norm, 1.0)))
            h = wanted / 2**doublings
            powers = [np.eye(len(matrix)), h * matrix]
            while len(powers) < _TERMS:
                powers.append(powers[-1] @ powers[1])
            moments = np.tensordot(series, powers, 1)
        while h < wanted:
            doubled = np.tensordot(shifted, moments, 1) @ moments[0]
            doubled[1:] += halved[..., None] * moments[1:]
            doubled += 1e-100  # keeps the far corners from becoming subnormal, which is slow
            moments = doubled
            h *= 2
        found[wanted] = moments
    return found
