"""Where a function of one variable is not smooth enough for a polynomial.

The function is scanned at some thousands of equally spaced points. Its sixth differences are at the
level of rounding where it is smooth, and peak beside a step or a kink. Each peak is then scanned
again, eight times as finely. Under that zoom the peak of a step keeps its height, that of a kink
falls by 8, that of a jump in curvature by 64, and a smooth one by 8^6. So the zoom both tells them
apart and closes in on the place.

What is smooth may still be too narrow for one polynomial, as a thin bump is. So the stretches
between the sharp points are halved until a polynomial fits the scan on each part.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arrays import TINY, Array, Interval

#: Maps points to the values of one or more functions, indexed [row, point].
Profile = Callable[[Array], Array]

#: The points of a scan. A feature a thousandth as wide as the range then holds four of them.
SCAN = 4097
#: A value this share of its range to one side of a sharp point is surely on that side.
HAIR = 1e-7

_ORDER = 6  # of the differences
_ZOOM, _ZOOMS = 8, 7  # seven zooms place a step to 1e-9 of the range, well within a hair
_WINDOW = np.arange(-5 * _ZOOM, 5 * _ZOOM + 1)  # a peak is within five old spacings of its cause
#: A peak is followed from this height, relative to the function, and until it sinks into rounding.
_VISIBLE, _ROUNDING = 1e-10, 3e-13
#: A peak must also be this many times the lowest tenth of the heights, which noise is not.
_ABOVE_THE_REST = 100.0
#: The share of its height that a step's peak keeps under all zooms, and a sharp one's under one.
_STEP_KEEPS, _SHARP_KEEPS = 0.01, 1e-3
MOST_PEAKS = 500  # enough for a step in every month of forty years

#: A polynomial of this degree must fit to this share of the function's size. The solver's own
#: polynomials then see the feature, and the difference of its levels measures what is left.
_DEGREE, _FIT = 8, 1e-4
_CHEBYSHEV = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, _DEGREE)).T
_MOST_KNOTS = 40  # beyond this a mesh is too large to solve on, and the audit reports what is lost


@dataclasses.dataclass(frozen=True, eq=False)
class Breaks:
    """The places along one axis, rising, at which a polynomial should end.

    At a ``sharp`` one the function jumps or has a kink; ``steps`` are those where it jumps.
    ``knots`` divide smooth features. ``moving`` says that some sharp points were left out because
    they shift with another variable, so that no mesh can follow them.
    """

    sharp: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    steps: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    knots: Array = dataclasses.field(default_factory=lambda: np.empty(0))
    moving: bool = False

    @property
    def all(self) -> Array:
        return np.union1d(self.sharp, self.knots)

    def mapped(self, function: Callable[[Array], Array]) -> "Breaks":
        """The same places in another, rising coordinate."""
        return Breaks(function(self.sharp), function(self.steps), function(self.knots), self.moving)


def find_breaks(
    profile: Profile,
    ends: Interval,
    *,
    shifted: Profile | None = None,
    core: Interval | None = None,
    panels: int = 1,
    most: int = MOST_PEAKS,
    scan: int = SCAN,
) -> Breaks:
    """The breaks of any row of ``profile`` between ``ends``.

    Parameters
    ----------
    shifted
        The profile with its other variables moved a little. A sharp point that it lacks is moving.
    core
        Where a row has its typical size; by default, everywhere. Roughness is relative to that
        size plus the local one.
    panels
        The number of equal parts that any mesh would have, and that need no knots.
    most
        If there are more sharp points than this, only those that stand out are kept.
    scan
        The number of points of the first scan.
    """
    points = np.linspace(*ends, scan)
    values = profile(points)
    sizes = np.abs(values)
    inside = (points >= (core or ends)[0]) & (points <= (core or ends)[1])
    typical = sizes[:, inside].max(axis=1, initial=0.0) + _VISIBLE * sizes.max(axis=1) + TINY

    peaks = _follow(profile, ends, points, values, typical)
    moving = np.zeros(len(peaks), bool)
    if shifted is not None and len(peaks):
        heights = _rescan(shifted, ends, peaks, peaks["spacing"], typical)[1]
        moving = heights.max(axis=1) < peaks["height"] / 10
    smooth_rows = ~np.isin(np.arange(len(values)), peaks["row"][moving])
    fixed = peaks[~moving]

    # The sharp points of all rows together.
    spacing = points[1] - points[0]
    sharp = fixed[_distinct(fixed["place"], fixed["spacing"])]
    if len(sharp) > most:  # such as the nodes of an interpolated table
        sharp = sharp[sharp["strength"] > 10 * np.sort(sharp["strength"])[-most - 1]]

    # The knots, between those and the edges that any mesh has. A row that moves gets none.
    even = np.linspace(*ends, panels + 1)[1:-1]
    even = even[np.abs(even[:, None] - sharp["place"]).min(axis=1, initial=np.inf) > spacing]
    edges = np.unique(np.concatenate([ends, even, sharp["place"]]))
    scale = np.where(smooth_rows[:, None], sizes + typical[:, None], np.inf)
    knots = np.setdiff1d(_knots(profile, edges, points, values, scale), [*ends, *sharp["place"]])
    return Breaks(sharp["place"], sharp["place"][sharp["step"]], knots, bool(moving.any()))


# A peak: its row and place; the spacing and the height at which it was last seen; its height in the
# first scan; and whether it has kept its height.
_PEAK = np.dtype(
    [(name, float) for name in ("place", "spacing", "height", "strength")]
    + [("row", int), ("step", bool)]
)


def _follow(
    profile: Profile, ends: Interval, points: Array, values: Array, typical: Array
) -> np.ndarray:
    """The sharp points of each row: the peaks of the scan that outlast a zoom."""
    peaks, spacing = _first_peaks(points, values, typical), points[1] - points[0]
    faded = []
    for zoom in range(_ZOOMS):
        peaks = peaks[np.argsort(-peaks["height"])[:MOST_PEAKS]]
        if not len(peaks):
            break
        spacing /= _ZOOM
        closer, parents = _zoomed(profile, ends, peaks, spacing, typical)
        # A peak that fades at once was smooth. One that fades later has sunk into rounding.
        if zoom:
            faded.append(np.delete(peaks, parents))
        # Windows overlap, and may have found the same peak of a row. Rows are set apart for that.
        places = closer["place"] + 2 * (ends[1] - ends[0]) * closer["row"]
        peaks = closer[_distinct(places, closer["spacing"])]
    return np.concatenate([*faded, peaks])


def _first_peaks(points: Array, values: Array, typical: Array) -> np.ndarray:
    """The peaks of the scan that stand out from rounding and from noise."""
    heights = _heights(values, typical[:, None])
    least = np.maximum(_VISIBLE, _ABOVE_THE_REST * np.quantile(heights, 0.1, axis=1, keepdims=True))
    rows, columns = np.nonzero(_is_peak(heights) & (heights > least))
    peaks = np.zeros(rows.size, _PEAK)
    peaks["row"], peaks["place"] = rows, points[columns + _ORDER // 2]
    peaks["height"] = peaks["strength"] = heights[rows, columns]
    return peaks


def _zoomed(
    profile: Profile, ends: Interval, peaks: np.ndarray, spacing: float, typical: Array
) -> tuple[np.ndarray, np.ndarray]:
    """The peaks that remain at this finer ``spacing``, and the index of each one's parent."""
    windows, heights = _rescan(profile, ends, peaks, spacing, typical)
    least = np.maximum(_ROUNDING, _SHARP_KEEPS * peaks["height"][:, None])
    parents, columns = np.nonzero(_is_peak(heights) & (heights > least))
    closer = peaks[parents]
    closer["place"], closer["spacing"] = windows[parents, columns + _ORDER // 2], spacing
    closer["height"] = heights[parents, columns]
    closer["step"] = closer["height"] > _STEP_KEEPS * closer["strength"]
    return closer, parents


def _rescan(
    profile: Profile, ends: Interval, peaks: np.ndarray, spacing: Array | float, typical: Array
) -> tuple[Array, Array]:
    """A window of points around each peak, and the heights of its own row there."""
    reach = _WINDOW[-1] * spacing
    centres = np.clip(peaks["place"], ends[0] + reach, ends[1] - reach)
    windows = np.clip(centres[:, None] + np.reshape(spacing, (-1, 1)) * _WINDOW, *ends)
    windows[:, 0] = np.where(centres == ends[0] + reach, ends[0], windows[:, 0])  # not by rounding
    windows[:, -1] = np.where(centres == ends[1] - reach, ends[1], windows[:, -1])
    values = profile(windows.ravel()).reshape(-1, *windows.shape)
    own = values[peaks["row"], np.arange(len(peaks))]
    return windows, _heights(own, typical[peaks["row"], None])


def _heights(values: Array, typical: Array) -> Array:
    """The differences along each row, relative to the values that enter them."""
    local = np.maximum(np.abs(values[:, :-_ORDER]), np.abs(values[:, _ORDER:]))
    return np.abs(np.diff(values, _ORDER)) / (local + typical)


def _is_peak(heights: Array) -> np.ndarray:
    """Whether each height is the greatest among those that share half of its points."""
    side = _ORDER // 2
    padded = np.pad(heights, [(0, 0), (side, side)])
    shifts = [padded[:, k : k + heights.shape[1]] for k in range(_ORDER + 1)]
    return (heights > np.max(shifts[:side], axis=0)) & (heights >= np.max(shifts[side:], axis=0))


def _distinct(places: Array, spacings: Array) -> np.ndarray:
    """The indices, by rising place, of the best placed of each group that are one point."""
    kept: list[int] = []
    for n in np.argsort(spacings, kind="stable"):
        if np.abs(places[kept] - places[n]).min(initial=np.inf) > _ORDER * spacings[n]:
            kept.append(int(n))
    return np.array(sorted(kept, key=places.__getitem__), int)


def _knots(profile: Profile, edges: Array, points: Array, values: Array, scale: Array) -> Array:
    """The ends of the parts into which panels are halved, until polynomials fit the scan."""
    knots, spacing = np.empty(0), points[1] - points[0]
    while knots.size < _MOST_KNOTS:
        middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        samples = profile((middles[:, None] + halves[:, None] * _CHEBYSHEV).ravel())
        coefficients = samples.reshape(len(values), middles.size, -1) @ _TO_COEFFICIENTS
        panel = np.searchsorted(edges[1:-1], points)
        local = (points - middles[panel]) / halves[panel]
        basis = chebyshev.chebvander(local, _DEGREE)
        fitted = np.einsum("rpk,pk->rp", coefficients[:, panel], basis)
        # A point on an edge may belong to the other side, and two points cannot judge a fit.
        judged = ((1 - np.abs(local)) * halves[panel] > spacing / _ZOOM) & (halves[panel] > spacing)
        rough = np.unique(panel[judged & (np.abs(fitted - values) > _FIT * scale).any(axis=0)])
        if not rough.size:
            break
        knots = np.unique(np.concatenate([knots, edges[rough], middles[rough], edges[rough + 1]]))
        edges = np.union1d(edges, middles[rough])
    return knots
