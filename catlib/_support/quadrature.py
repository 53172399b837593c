"""Gauss rules on panels and for the normal law, and the compression of a rule to few nodes."""

from functools import cache

import numpy as np
from numpy.polynomial import hermite_e, legendre

from .arrays import Array

Rule = tuple[Array, Array]

_legendre = cache(legendre.leggauss)


def gauss(edges: Array, order: int) -> Rule:
    """Nodes and weights of a Gauss rule with ``order`` nodes on each panel between ``edges``."""
    v, w = _legendre(order)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (v + 1)).ravel(), (half * w).ravel()


def normal_rule(order: int) -> Rule:
    """Scores, and weights that sum to 1, which average a smooth function over a standard normal."""
    scores, weights = hermite_e.hermegauss(order)
    return scores, weights / weights.sum()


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
    spread = sd > 1e-9 * mean  # a band with one atom keeps one node
    score = (nodes - mean[band]) / np.where(spread, sd, np.inf)[band]
    skewness = np.bincount(band, share * score**3)
    high = np.exp(np.arcsinh(skewness / 2))
    upper = spread / (1 + high**2)
    z = np.column_stack([mean - spread * sd / high, mean + sd * high])
    w = mass[:, None] * np.column_stack([1 - upper, upper])
    return z[w > 0], w[w > 0]
