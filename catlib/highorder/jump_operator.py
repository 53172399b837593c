"""The compensated jump operator on piecewise polynomials, for one scale s = e^y h(u)::

    J(s) W(x) = integral of [W(x - s z) - W(x) + s z W'(x)] nu(dz)

The integral is cut wherever x - s z crosses the edge of an element, so that every Gauss panel sees
a smooth integrand. Left of the last element W continues as the power with which the cost grows,
so no mark is cut off and no jump is clamped.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..arrays import Array
from ..model import Model
from .elements import Elements


def jump_matrices(model: Model, mesh: Elements, slope: Array, scales: Array) -> Array:
    """J(s) for each of ``scales``, given the first derivative matrix ``slope``."""
    jumps, x = model.jumps, mesh.nodes
    out = np.zeros((scales.size, x.size, x.size))
    if jumps.rate == 0:
        return out
    depth = model.x_crit - x[0]
    # Marks above `top` are too rare to count, or land so far left that the start does not.
    top = min(jumps.cutoff(model.growth, 1e-14), 1e7 * (x[-1] - x[0]) / scales.min())
    far_power, far_mean, far_mass = (jumps.moment(k, top) for k in (model.growth, 1, 0))
    # A compensated jump acts through its square, so the smallest marks can be dropped.
    bottom = 1e-4 * jumps.moment(1) / jumps.rate
    cuts = np.unique(np.clip(jumps.edges, bottom, top)) if jumps.atoms is None else np.empty(0)
    gauss = leggauss(mesh.degree // 2 + 3)

    for matrix, s in zip(out, scales, strict=True):
        if jumps.atoms is None:
            row, z, w = _panels((x[:, None] - mesh.edges) / s, cuts, gauss)
            w *= jumps.density(z)
        else:
            z, w = (np.tile(a[jumps.atoms[0] <= top], (1, x.size)) for a in jumps.atoms)
            row = np.repeat(np.arange(x.size), z.size // x.size)
        landing = x[row] - s * z
        off = landing[len(z) // 2] < x[0]
        _add_landings(matrix, mesh, row[~off], landing[:, ~off], w[:, ~off])
        continued = w[:, off] * ((model.x_crit - landing[:, off]) / depth) ** model.growth
        matrix[:, 0] += np.bincount(row[off], continued.sum(0), x.size)
        matrix[:, 0] += far_power * (s / depth) ** model.growth
        matrix -= np.diag(np.bincount(row, w.sum(0), x.size) + far_mass)
        matrix += s * (np.bincount(row, (w * z).sum(0), x.size) + far_mean)[:, None] * slope
    return out


def _panels(
    crossings: Array, cuts: Array, gauss: tuple[Array, Array]
) -> tuple[np.ndarray, Array, Array]:
    """Gauss rules in log z, one column a panel, and the node that each panel belongs to."""
    own = np.clip(crossings, cuts[0], cuts[-1])
    logs = np.log(np.sort(np.hstack([own, np.tile(cuts, (len(own), 1))]), axis=1))
    row, column = np.nonzero(np.diff(logs) > 0)
    half = (logs[row, column + 1] - logs[row, column]) / 2
    z = np.exp(logs[row, column] + half * (gauss[0][:, None] + 1))
    return row, z, half * gauss[1][:, None] * z


def _add_landings(matrix: Array, mesh: Elements, row: np.ndarray, landing: Array, w: Array) -> None:
    """Add the weights with which W(landing) depends on the values at the nodes."""
    element = mesh.element_of(landing[len(landing) // 2])
    local = (landing - mesh.edges[element]) / mesh.half[element] - 1
    moments, before, now = [], np.zeros_like(w), w
    for k in range(mesh.degree + 1):  # the Legendre recurrence, carrying the weights along
        moments.append(now.sum(0))
        before, now = now, (2 * k + 1) / (k + 1) * local * now - k / (k + 1) * before
    flat = row * len(matrix) + mesh.degree * element + np.arange(mesh.degree + 1)[:, None]
    shares = mesh.to_legendre.T @ np.array(moments)
    matrix += np.bincount(flat.ravel(), shares.ravel(), matrix.size).reshape(matrix.shape)
