"""Gauss rules, the refinement of their panels, and the compression of a rule to few nodes."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import hermite_e, legendre

from .arrays import Array

Rule = tuple[Array, Array]

_legendre = cache(legendre.leggauss)
_MOST_ROUNDS = 20  # of refinement, after which a quartered panel is a few floats wide


def gauss(edges: Array, order: int) -> Rule:
    """Nodes and weights of a Gauss rule with ``order`` nodes on each panel between ``edges``."""
    nodes, weights = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def normal_rule(order: int) -> Rule:
    """Scores, and weights that sum to 1, which average a smooth function over a standard normal."""
    scores, weights = hermite_e.hermegauss(order)
    return scores, weights / weights.sum()


def log_gauss(edges: Array, order: int) -> Rule:
    """Nodes and weights for dz, from a Gauss rule in log z on each panel."""
    logs, weights = gauss(np.log(edges), order)
    z = np.exp(logs)
    return z, weights * z


def subdivide(edges: Array, is_rough: Callable[..., np.ndarray], parts: int, most: int) -> Array:
    """Cut each rough panel between ``edges`` into equal ``parts``, and each rough part again.

    ``is_rough(low, high)`` judges the panels with these rising ends. The result is the ends of all
    the parts. Cutting stops early once there are ``most`` of them.
    """
    low, high = edges[:-1], edges[1:]
    found = np.empty(0)
    for _ in range(_MOST_ROUNDS):
        rough = is_rough(low, high)
        ends = np.linspace(low[rough], high[rough], parts + 1, axis=1)
        found = np.union1d(found, ends)
        if not ends.size or found.size >= most:
            break
        low, high = ends[:, :-1].ravel(), ends[:, 1:].ravel()
    return found


def compress(nodes: Array, weights: Array, cuts: Array) -> Rule:
    """At most two nodes for each band between ``cuts``, which keep its moments of order 0 to 3.

    This is the two-point Gauss rule of the band, so the weights stay positive. In standard units
    its nodes are the roots of v^2 - skewness v - 1.
    """
    nodes = nodes[weights > 0]
    weights = weights[weights > 0]
    _, band = np.unique(np.searchsorted(cuts, nodes), return_inverse=True)
    mass = np.bincount(band, weights)
    share = weights / mass[band]
    mean = np.bincount(band, share * nodes)
    deviation = nodes - mean[band]
    sd = np.sqrt(np.bincount(band, share * deviation**2))
    is_spread = sd > 1e-9 * mean  # a band with one atom keeps one node
    score = deviation / np.where(is_spread, sd, np.inf)[band]
    skewness = np.bincount(band, share * score**3)

    upper_root = np.exp(np.arcsinh(skewness / 2))  # the other is -1 over this
    upper_share = is_spread / (1 + upper_root**2)
    z = np.column_stack([mean - is_spread * sd / upper_root, mean + sd * upper_root])
    w = mass[:, None] * np.column_stack([1 - upper_share, upper_share])
    return z[w > 0], w[w > 0]
