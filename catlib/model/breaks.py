"""Where a function of one variable is not smooth enough for a polynomial.

The function is scanned at some thousands of equally spaced points. Its sixth differences are at the
level of rounding where it is smooth, and peak beside a step or a kink. Each peak is then scanned
again, eight times as finely. Under that zoom the peak of a step keeps its height, that of a kink
falls by 8, that of a jump in curvature by 64, and a smooth one by 8^6. So the zoom both tells them
apart and closes in on the place.

A sharp point *moves* if a small shift of the function's other variables takes it elsewhere. No mesh
can end at such a point, so it is reported and left out.

What is smooth may still be too narrow for one polynomial, as a thin bump is. So the stretches
between the sharp points are halved until a polynomial fits the scan on each part.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arrays import TINY, Array, Interval
from .._support.quadrature import subdivide

#: Maps points to the values of one or more functions, indexed [row, point].
Profile = Callable[[Array], Array]

#: The points of a scan. A feature a thousandth as wide as the range then holds four of them.
SCAN = 4097
#: A value this share of its range to one side of a sharp point is surely on that side.
HAIR = 1e-7
MOST_PEAKS = 500  # enough for a step in every month of forty years

_ORDER = 6  # of the differences
_SIDE = _ORDER // 2  # the points of a difference to either side of its middle
_ZOOM = 8
_ZOOMS = 7  # these place a step to 1e-9 of the range, well within a hair
_REACH = 5 * _ZOOM  # of a window, in spacings: a peak is within five old spacings of its cause
#: A peak is followed from this height, relative to the function, and until it sinks into rounding.
_VISIBLE = 1e-10
_ROUNDING = 3e-13
#: A peak must also be this many times the lowest tenth of the heights, which noise is not.
_ABOVE_THE_REST = 100.0
_STEP_KEEPS = 0.01  # the share of its height that the peak of a step keeps under all zooms
_SHARP_KEEPS = 1e-3  # and that of any sharp point under one

#: A polynomial of this degree must fit to this share of the function's size. The solver's own
#: polynomials then see the feature, and the difference of its levels measures what is left.
_DEGREE = 8
_FIT = 1e-4
_CHEBYSHEV = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, _DEGREE)).T
_MOST_KNOTS = 40  # beyond this a mesh is too large to solve on, and the audit reports what is lost

#: A peak has a row and a place, and the spacing and the height at which it was last seen. Its
#: strength is its height in the first scan, and it is a step if it has kept that height.
_PEAK = np.dtype(
    {"names": ["row", "place", "spacing", "height", "strength", "step"], "formats": list("idddd?")}
)


class Breaks(NamedTuple):
    """The places along one axis, rising, at which a polynomial should end."""

    #: Where the function has a kink or a step, and those places where it is a step.
    sharp: Array = np.empty(0)
    steps: Array = np.empty(0)
    #: Further places, which divide narrow but smooth features.
    knots: Array = np.empty(0)
    #: Whether a sharp point was left out because it moves, and whether a step was.
    moving: bool = False
    moving_step: bool = False

    @property
    def all(self) -> Array:
        return np.union1d(self.sharp, self.knots)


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
        The profile with its other variables shifted a little. Without it, nothing moves.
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
    search = _Search(profile, ends, core or ends, scan)
    peaks = search.sharp_points()
    moves = search.lacks(shifted, peaks)
    if shifted and any(moves & peaks["step"]):
        # A fixed step may vanish too, if the shift leaves a band in which alone it exists. But one
        # that has moved turns up at a new place.
        others = _Search(shifted, ends, core or ends, scan).sharp_points()
        arrived = others["step"] & search.lacks(profile, others)
        moves &= ~peaks["step"] | np.isin(peaks["row"], others["row"][arrived])
    moving = peaks[moves]

    # The fixed points of all rows together.
    sharp = _distinct(peaks[~moves])
    if sharp.size > most:  # such as the nodes of an interpolated table
        strength = sharp["strength"]
        sharp = sharp[strength > 10 * np.sort(strength)[-most - 1]]
    places = sharp["place"]
    knots = search.knots(places, panels, ignored_rows=moving["row"])
    return Breaks(places, places[sharp["step"]], knots, moving.size > 0, any(moving["step"]))


class _Search:
    """A scan of ``profile`` at ``count`` points, and the closer looks that follow from it."""

    def __init__(self, profile: Profile, ends: Interval, core: Interval, count: int) -> None:
        self._profile = profile
        self._ends = ends
        self._points, self._spacing = np.linspace(*ends, count, retstep=True)
        self._values = profile(self._points)
        sizes = np.abs(self._values)
        in_core = self._points.clip(*core) == self._points
        floor = _VISIBLE * sizes.max(axis=1) + TINY
        self._typical = (sizes[:, in_core].max(axis=1, initial=0.0) + floor)[:, None]

    def sharp_points(self) -> np.ndarray:
        """The peaks of each row that outlast a zoom."""
        heights = _heights(self._values, self._typical)
        background = np.quantile(heights, 0.1, axis=1, keepdims=True)
        rows, columns = _summits(heights, np.maximum(_VISIBLE, _ABOVE_THE_REST * background))
        peaks = np.zeros(rows.size, _PEAK)
        peaks["row"] = rows
        peaks["place"] = self._points[columns + _SIDE]
        peaks["spacing"] = self._spacing
        peaks["height"] = peaks["strength"] = heights[rows, columns]

        faded = []
        for zoom in range(_ZOOMS):
            if not peaks.size:
                break
            peaks = peaks[np.argsort(-peaks["height"])[:MOST_PEAKS]]
            closer, parents = self._zoomed(peaks)
            # A peak that fades at once was smooth. One that fades later has sunk into rounding.
            if zoom:
                faded.append(np.delete(peaks, parents))
            peaks = _distinct(closer, by_row=True)  # windows overlap
        return np.concatenate([*faded, peaks])

    def lacks(self, profile: Profile | None, peaks: np.ndarray) -> np.ndarray:
        """Whether each of ``peaks`` is missing from another ``profile``, if there is one."""
        if not (profile and peaks.size):
            return np.zeros(peaks.size, bool)
        _, heights = self._windows(profile, peaks)
        return heights.max(axis=1) < peaks["height"] / 10

    def knots(self, sharp: Array, panels: int, ignored_rows: np.ndarray) -> Array:
        """The ends of the parts into which panels are halved, until polynomials fit the scan."""
        allowed = _FIT * (np.abs(self._values) + self._typical)
        allowed[ignored_rows] = np.inf

        def is_rough(low: Array, high: Array) -> np.ndarray:
            middle = (low + high) / 2
            half = high - middle
            samples = self._profile((middle[:, None] + half[:, None] * _CHEBYSHEV).ravel())
            coefficients = samples.reshape(len(allowed), low.size, -1) @ _TO_COEFFICIENTS
            panel = np.searchsorted(high[:-1], self._points)
            offset = self._points - middle[panel]
            basis = chebyshev.chebvander(offset / half[panel], _DEGREE)
            fitted = np.einsum("rpk,pk->rp", coefficients.take(panel, axis=1), basis)
            misses = (np.abs(fitted - self._values) > allowed).any(axis=0)
            # A point on an edge may belong to the other side, and two points cannot judge a fit.
            inside = half[panel] - np.abs(offset) > self._spacing / _ZOOM
            return (np.bincount(panel, misses & inside, low.size) > 0) & (half > self._spacing)

        given = np.union1d(self._ends, sharp)
        even = np.linspace(*self._ends, panels + 1)
        even = even[np.abs(even[:, None] - given).min(axis=1) > self._spacing]
        return np.setdiff1d(subdivide(np.union1d(given, even), is_rough, 2, _MOST_KNOTS), given)

    def _zoomed(self, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The peaks that remain at a finer spacing, and the index of each one's parent."""
        peaks = peaks.copy()
        peaks["spacing"] /= _ZOOM
        windows, heights = self._windows(self._profile, peaks)
        least = np.maximum(_ROUNDING, _SHARP_KEEPS * peaks["height"])
        parents, columns = _summits(heights, least[:, None])
        closer = peaks[parents]
        closer["place"] = windows[parents, columns + _SIDE]
        closer["height"] = heights[parents, columns]
        # A faint kink sinks into rounding before it has lost much, so a step must stay visible too.
        closer["step"] = closer["height"] > np.maximum(_STEP_KEEPS * closer["strength"], _VISIBLE)
        return closer, parents

    def _windows(self, profile: Profile, peaks: np.ndarray) -> tuple[Array, Array]:
        """Points around each peak at its spacing, and the heights of its own row there."""
        low, high = self._ends
        reach = _REACH * peaks["spacing"]
        first = np.clip(peaks["place"] - reach, low, high - 2 * reach)
        last = np.clip(peaks["place"] + reach, low + 2 * reach, high)
        windows = np.linspace(first, last, 2 * _REACH + 1, axis=1).clip(low, high)
        values = profile(windows.ravel()).reshape(-1, *windows.shape)
        own = values[peaks["row"], np.arange(peaks.size)]
        return windows, _heights(own, self._typical[peaks["row"]])


def _heights(values: Array, typical: Array) -> Array:
    """The differences along each row, relative to the values that enter them."""
    sizes = np.abs(values)
    local = np.maximum(sizes[:, :-_ORDER], sizes[:, _ORDER:])
    return np.abs(np.diff(values, _ORDER)) / (local + typical)


def _summits(heights: Array, least: Array) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the heights above ``least`` that top their nearest neighbours."""
    rows, columns = np.nonzero(heights > least)
    near = columns[:, None] + np.arange(-_SIDE, _SIDE + 1)
    exists = (near >= 0) & (near < heights.shape[1])
    neighbours = np.where(exists, heights[rows[:, None], near % heights.shape[1]], 0.0)
    is_top = neighbours.argmax(axis=1) == _SIDE
    return rows[is_top], columns[is_top]


def _distinct(peaks: np.ndarray, by_row: bool = False) -> np.ndarray:
    """The best placed of each group of peaks that are one point, by rising place."""
    kept = np.zeros(peaks.size, bool)
    for n in np.argsort(peaks["spacing"], kind="stable"):
        same = np.abs(peaks["place"] - peaks["place"][n]) <= _ORDER * peaks["spacing"][n]
        if by_row:
            same &= peaks["row"] == peaks["row"][n]
        kept[n] = not kept[same].any()
    return np.sort(peaks[kept], order="place")
