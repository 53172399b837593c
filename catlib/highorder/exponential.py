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
from scipy.linalg import block_diag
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
_N = np.arange(_TERMS)
_K = np.arange(5)[:, None]  # the powers of s / h whose moments may be needed
# From the powers of hA to e^(hA), and to the moments.
_SERIES = np.vstack([np.ones(_TERMS), 1 / (_N + _K + 1)]) / factorial(_N)
# The first half of a doubled step counts for less. The second is the same with s shifted by h.
_HALVED = 0.5 ** (_K + 1)
_SHIFTED = block_diag(1, _HALVED * comb(_K, _K.T))


class Product:
    """The map from W to the sum over j of ``in_y[j] @ W @ in_x[j]``.

    The factors are stacked so that two matrix products give the whole sum.
    """

    def __init__(self, in_y: Array, in_x: Array) -> None:
        self._in_y = in_y.swapaxes(0, 1).reshape(-1, in_y.shape[2])  # the rows are [y, j]
        self._in_x = in_x.reshape(-1, in_x.shape[2])  # the rows are [j, x]

    def __call__(self, w: Array) -> Array:
        return (self._in_y @ w).reshape(-1, len(self._in_x)) @ self._in_x

    def transposed(self, weights: Array) -> Array:
        """The weights on W, given those on the result."""
        by_term = self._in_x @ weights.T.copy()  # twice as fast as a product with in_x.T
        return self._in_y.T @ by_term.T.reshape(len(self._in_y), -1)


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
        moments[1:] = _combine(_LEGENDRE, moments[1:])
    found = {}
    for h in set(lengths):
        half = h / 2
        push = half * _combine(_LEGENDRE, in_y[half][1:4])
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
            moments = _combine(_SERIES[: count + 1], np.array(powers))
        while h < wanted:
            shifted = _combine(_SHIFTED[: count + 1, : count + 1], moments)
            doubled = shifted @ moments[0]  # the second half is advanced by e^(hA)
            doubled[1:] += _HALVED[:count, None] * moments[1:]
            doubled += 1e-100  # keeps the far corners from becoming subnormal, which is slow
            moments = doubled
            h *= 2
        found[wanted] = moments
    return found


def _combine(weights: Array, matrices: Array) -> Array:
    """One linear combination of the ``matrices`` for each row of ``weights``."""
    return (weights @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])
