"""Gauss rules on panels, their compression, and the search for where a function is not smooth."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .arrays import Array

Rule = tuple[Array, Array]

# Nine Chebyshev points of a panel, a hair inside its ends, and the matrix that takes values there
# to the last two Chebyshev coefficients. Those are small exactly if the function is smooth.
_POINTS = chebyshev.chebpts2(9) * (1 - 1e-9)
_TO_LAST_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POINTS, 8))[-2:].T
_legendre = cache(legendre.leggauss)


def gauss(edges: Array, order: int) -> Rule:
    """Nodes and weights of a Gauss rule with ``order`` nodes on each panel between ``edges``."""
    v, w = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (v + 1)).ravel(), (half * w).ravel()


def log_gauss(edges: Array, order: int) -> Rule:
    """Nodes and weights for dz, from a Gauss rule in log z on each panel."""
    logs, w = gauss(np.log(edges), order)
    z = np.exp(logs)
    return z, w * z


def compress(nodes: Array, weights: Array, cuts: Array) -> Rule:
    """At most two nodes for each band between ``cuts``, which keep its moments of order 0 to 3.

    This is the two-point Gauss rule of the band, so the weights stay positive. In standard units
    its nodes are the roots of v^2 - skewness v - 1.
    """
    nodes, weights = nodes[weights > 0], weights[weights > 0]
    band = np.unique(np.searchsorted(cuts, nodes), return_inverse=True)[1]
    mass = np.bincount(band, weights)
    share = weights / mass[band]
    mean = np.bincount(band, share * nodes)
    sd = np.sqrt(np.bincount(band, share * (nodes - mean[band]) ** 2))
    spread = sd > 1e-9 * mean
    score = (nodes - mean[band]) / np.where(spread, sd, np.inf)[band]
    skewness = np.bincount(band, share * score**3)
    high = np.exp(np.arcsinh(skewness / 2))
    upper = spread / (1 + high**2)
    z = np.column_stack([mean - spread * sd / high, mean + sd * high])
    w = mass[:, None] * np.column_stack([1 - upper, upper])
    return z[w > 0], w[w > 0]


def roughness(function: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    """How far ``function`` is from a polynomial on each panel, and its largest size there.

    It maps points to values along its last axis. The results are indexed [..., panel].
    """
    points = (low + high)[:, None] / 2 + (high - low)[:, None] / 2 * _POINTS
    values = function(points.ravel())
    values = values.reshape(*values.shape[:-1], *points.shape)
    return np.abs(values @ _TO_LAST_COEFFICIENTS).sum(axis=-1), np.abs(values).max(axis=-1)


def quarters(low: Array, high: Array) -> tuple[Array, Array]:
    """The ends of the four equal parts of each panel."""
    ends = low[:, None] + (high - low)[:, None] * np.linspace(0.0, 1.0, 5)
    return ends[:, :-1].ravel(), ends[:, 1:].ravel()


def bends(
    function: Callable[[Array], Array],
    edges: Array,
    width: float,
    floor: float = 0.0,
    faint: float = 0.0,
) -> Array:
    """Rising points at which a row of ``function`` jumps, has a kink, or turns within ``width``.

    Panels that are not smooth are quartered again and again, and so close in on these points. No
    two are nearer than ``width``. Roughness is relative to the row's typical size, or to ``floor``.
    A bend is left out if the roughness within ``width`` of it is below ``faint``.
    """
    low, high, suspects = edges[:-1], edges[1:], []
    rough, size = roughness(function, low, high)
    typical = np.median(size, axis=-1, keepdims=True) + floor + 1e-300
    for _ in range(16):
        score = (rough / (size + typical)).reshape(-1, low.size).max(axis=0)
        worst = np.argsort(-score)[: min(np.count_nonzero(score > 1e-12), 200)]
        if not worst.size:
            break
        low, high = low[worst], high[worst]
        suspects.append(((low + high) / 2)[high - low < width / 4])
        low, high = quarters(low, high)
        rough, size = roughness(function, low, high)
    found = np.empty(0)
    for point in np.concatenate([[], *reversed(suspects)]):  # narrow panels place a bend best
        if np.abs(found - point).min(initial=np.inf) > width:
            found = np.sort(np.append(found, point))
    if not found.size:
        return found
    low, high = np.clip([found - 0.9 * width, found + width], edges[0], edges[-1])
    rough, size = roughness(function, low, high)
    return found[(rough / (size + typical)).reshape(-1, found.size).max(axis=0) > faint]
