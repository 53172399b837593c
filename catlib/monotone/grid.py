"""Grids for the monotone scheme, and what a grid leaves out of the model."""

import dataclasses
import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from .. import ou
from ..arrays import Array, Interval
from ..errors import AccuracyWarning, real, whole
from ..memory import require_memory
from ..model import Model

_MATERIAL = 0.01


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Grid:
    """The nodes of the monotone scheme. :meth:`paper`, :meth:`uniform` and :meth:`stretched`
    make the usual ones.

    Parameters
    ----------
    x, y
        Rising nodes in surplus and in log reconstruction cost, evenly spaced or not.
    nt, nu
        The number of equal intervals in time, and in the hedge between 0 and ``u_max``.
    nz, z_max
        The number of nodes of the jump rule, and the largest mark that it keeps.
    """

    x: Array
    y: Array
    nt: int = 500
    nu: int = 100
    nz: int = 200
    z_max: float = 20.0

    def __post_init__(self) -> None:
        for name in ("x", "y"):
            object.__setattr__(self, name, _nodes(name, getattr(self, name)))
        for name in ("nt", "nu", "nz"):
            object.__setattr__(self, name, whole(name, getattr(self, name), at_least=1))
        if self.nu > 30_000:
            raise ValueError(f"nu must be at most 30000, not {self.nu}")
        object.__setattr__(self, "z_max", real("z_max", self.z_max, above=0.0))
        _require_room(self.nt, self.x.size - 1, self.y.size - 1)

    def __repr__(self) -> str:
        return (
            f"Grid({self.nt} x {self.x.size - 1} x {self.y.size - 1} x {self.nu} intervals, "
            f"x in [{self.x[0]:.3g}, {self.x[-1]:.3g}], y in [{self.y[0]:.3g}, {self.y[-1]:.3g}], "
            f"{self.nz} marks up to {self.z_max:.3g})"
        )

    @classmethod
    def paper(cls) -> "Grid":
        """The grid of the paper's appendix: 500 x 400 x 150 x 100 intervals and 200 marks."""
        return cls.uniform()

    @classmethod
    def uniform(
        cls,
        *,
        nt: int = 500,
        nx: int = 400,
        ny: int = 150,
        nu: int = 100,
        x_range: Interval = (-1.0, 3.0),
        y_range: Interval = (-0.75, 0.75),
        nz: int = 200,
        z_max: float = 20.0,
    ) -> "Grid":
        """Equal intervals on every axis; whatever is not given is as in the paper."""
        nx, ny = _require_room(nt, nx, ny)
        x, y = np.linspace(*_pair("x", x_range), nx + 1), np.linspace(*_pair("y", y_range), ny + 1)
        return cls(x=x, y=y, nt=nt, nu=nu, nz=nz, z_max=z_max)

    @classmethod
    def stretched(
        cls, model: Model, *, nt: int = 250, nx: int = 200, ny: int = 36, nu: int = 40
    ) -> "Grid":
        """A grid that is fine near ``x_crit`` and reaches far enough left to hold the large jumps.

        The range in y is widened a little so that its step is commensurate with that of the hedge.
        Many pairs (y, u) then share one jump matrix, which saves most of the memory.
        """
        nx, ny = _require_room(nt, nx, ny)
        reach = max(0.45, 4.5 * max(float(ou.sd(model, model.horizon, model.y0_sd)), model.y0_sd))
        dy = (abs(model.y0 - model.theta) + 2 * reach) / ny
        unit = model.gamma * model.u_max / whole("nu", nu, at_least=1)
        if model.h is None and unit > 0:
            ratio = dy / unit
            dy = unit * (math.ceil(ratio - 1e-9) if ratio > 1 else 1 / math.floor(1 / ratio + 1e-9))
        below = round(ny / 2 + (model.y0 - model.theta) / (2 * dy))
        y = model.y0 + dy * (np.arange(ny + 1) - below)

        order, growth = _order(model), math.exp(max(model.r, 0.0) * model.horizon)
        z_max = min(model.jumps.cutoff(order, 1e-4), 1e5 * model.jumps.quantile(0.99))
        spread = math.hypot(model.sigma_x * math.sqrt(model.horizon), model.x0_sd)
        gap = model.x0 - model.x_crit
        travel = abs(model.r * model.x0 + model.premium) + float(model.loss_income(model.y0, 0.0))
        core = (travel * model.horizon + 6 * spread or 1.0) * growth
        left = max(-gap, 0.0) * growth + core + z_max * math.exp(max(model.y0, model.theta))
        right = max(gap, 0.0) * growth + 2 * core
        width = core / 6
        stretch = np.linspace(-math.asinh(left / width), math.asinh(right / width), nx + 1)
        return cls(x=model.x_crit + width * np.sinh(stretch), y=y, nt=nt, nu=nu, z_max=z_max)

    def lost_variance(self, model: Model) -> float:
        """The share of the jump variance in marks that are cut off, or clamped at the left edge.

        It is taken at the initial state, before hedging.
        """
        scale = math.exp(model.y0) * float(model.retention(0.0))
        total = model.jumps.moment(_order(model))
        if scale * total == 0:
            return 0.0
        largest = min(self.z_max, max(model.x0 - self.x[0], 0.0) / scale)
        return model.jumps.moment(_order(model), largest) / total


def check_grid(model: Model, grid: Grid) -> None:
    """Raise unless ``grid`` is a :class:`Grid`, and warn if it is too small for ``model``."""
    if not isinstance(grid, Grid):
        raise ValueError(f"grid must be a catlib.Grid or None, not {grid!r}")
    faults = []
    if (lost := grid.lost_variance(model)) > _MATERIAL:
        faults.append(
            f"{lost:.0%} of the jump variance lies in jumps that this grid clamps at "
            f"x = {grid.x[0]:g} or cuts off at z = {grid.z_max:g}"
        )
    stray = 2.5 * float(ou.sd(model, model.horizon, model.y0_sd))
    if model.theta - stray < grid.y[0] or model.theta + stray > grid.y[-1]:
        faults.append(f"Y often leaves this grid's range [{grid.y[0]:g}, {grid.y[-1]:g}]")
    if faults:
        advice = "The result is the grid's, not the model's: omit the grid or use Grid.stretched"
        warnings.warn(f"{'; '.join(faults)}. {advice}.", AccuracyWarning, stacklevel=3)


def _order(model: Model) -> float:
    """Two, or the order that the cost depends on where the variance is infinite."""
    return max(2.0, model.growth) if model.jumps.tail_index > 2 else model.growth


def _require_room(nt: int, nx: int, ny: int) -> tuple[int, int]:
    nt = whole("nt", nt, at_least=1)
    nx, ny = whole("nx", nx, at_least=2), whole("ny", ny, at_least=2)
    require_memory(10.0 * (nt + 1) * (nx + 1) * (ny + 1), f"a grid of {nt} x {nx} x {ny} intervals")
    return nx, ny


def _pair(axis: str, ends: Interval) -> Interval:
    name = f"{axis}_range"
    if np.shape(ends) != (2,) or not real(name, ends[0]) < real(name, ends[1]):
        raise ValueError(f"{name} must be a pair (low, high) with low < high, not {ends!r}")
    return ends[0], ends[1]


def _nodes(name: str, values: ArrayLike) -> Array:
    nodes = np.array(values, dtype=float)
    if (
        nodes.ndim != 1
        or nodes.size < 3
        or not (np.isfinite(nodes).all() and np.diff(nodes).min() > 0)
    ):
        raise ValueError(f"{name} must be at least 3 finite, strictly rising nodes, not {values!r}")
    nodes.flags.writeable = False
    return nodes
