"""Grids for the monotone scheme, and what a grid leaves out of the model."""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import TINY, Array, Interval, expand
from .._support.errors import real, warn_caller, whole
from .._support.memory import require_memory
from .._support.quadrature import Rule
from ..model import Model, ou
from ..model.equations import Equations
from ..model.scales import envelope, price_range
from ..model.survey import Survey

#: A grid that loses more than this share of the jump variance is warned of.
_MATERIAL = 0.01
#: So is one that does not hold so many standard deviations of the price.
_OFTEN = 2.5
#: The share of the intervals of a stretched grid that lie below a ruin level. They only carry the
#: cost at ruin.
_CLOSED_SHARE = 0.15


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
        if self.nu > 30_000:  # a policy is stored in 16 bits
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
        x = np.linspace(*_pair("x", x_range), nx + 1)
        y = np.linspace(*_pair("y", y_range), ny + 1)
        return cls(x=x, y=y, nt=nt, nu=nu, nz=nz, z_max=z_max)

    @classmethod
    def stretched(
        cls, model: Model, *, nt: int = 250, nx: int = 200, ny: int = 36, nu: int = 40
    ) -> "Grid":
        """A grid that is fine at the kink of the cost, and reaches far enough to hold large jumps.

        The range in y is widened a little so that its step is commensurate with that of the hedge.
        Many pairs (y, u) then share one jump matrix, which saves most of the memory.
        """
        return stretched(Survey(model), nt, nx, ny, nu)

    def lost_variance(self, model: Model) -> float:
        """The share of the jump variance in marks that are cut off, or clamped at the left edge.

        It is taken at the initial state, before hedging.
        """
        return _lost_variance(self, Equations(model))


def stretched(survey: Survey, nt: int = 250, nx: int = 200, ny: int = 36, nu: int = 40) -> Grid:
    """:meth:`Grid.stretched`, for a model that has been surveyed."""
    nx, ny = _require_room(nt, nx, ny)
    model = survey.model
    jumps = survey.equations.jumps
    u = np.linspace(0.0, model.u_max, whole("nu", nu, at_least=1) + 1)
    large, small = jumps.split(1 / model.horizon if math.isinf(jumps.rate) else math.inf)
    # Marks are kept until 1e-4 of the stake is left; under a power tail that would never end.
    z_max = min(jumps.cutoff(_orders(survey.equations)[1], 1e-4), 1e5 * large.quantile(0.99))
    z_max = max(z_max, 1.01 * jumps.edges[0])  # a table may have a single event
    x = _surplus_nodes(survey, u, small, z_max, nx)
    y = _price_nodes(survey.equations, u, ny)
    return Grid(x=x, y=y, nt=nt, nu=nu, z_max=z_max)


def check_grid(survey: Survey, grid: Grid) -> None:
    """Raise unless ``grid`` is a :class:`Grid`, and warn if it is too small for the model."""
    if not isinstance(grid, Grid):
        raise ValueError(f"grid must be a catlib.Grid or None, not {grid!r}")
    model = survey.model
    equations = survey.equations
    faults = []
    lost = _lost_variance(grid, equations)
    if lost > _MATERIAL:
        faults.append(
            f"{lost:.0%} of the jump variance lies in jumps that this grid clamps at "
            f"x = {grid.x[0]:g} or cuts off at z = {grid.z_max:g}"
        )
    end = grid.x[0]
    if survey.x_range[0] < equations.barrier < end:
        faults.append(f"no firm is closed, as this grid ends above ruin_level, at x = {end:g}")
    stray = _OFTEN * float(ou.sd(model, model.horizon, model.y0_sd))
    usual = model.theta - stray, model.theta + stray
    low, high = price_range(equations, _OFTEN) if equations.prices_may_jump else usual
    if low < grid.y[0] or high > grid.y[-1]:
        faults.append(f"Y often leaves this grid's range [{grid.y[0]:g}, {grid.y[-1]:g}]")
    if faults:
        advice = "The result is the grid's, not the model's: omit the grid or use Grid.stretched"
        warn_caller(f"{'; '.join(faults)}. {advice}.")


def _lost_variance(grid: Grid, equations: Equations) -> float:
    model = equations.model
    jumps = equations.jumps
    # A loss above the room is clamped. The rule is cut at the mark that causes it, and at z_max.
    room = max(model.x0 - grid.x[0], 0.0)
    z = np.geomspace(min(jumps.edges[0], grid.z_max), grid.z_max, 1000)
    worst = np.maximum.accumulate(expand(equations.loss(model.y0, z, 0.0), z))
    power, order = _orders(equations)
    z, rates = jumps.rule(0.25, order, [np.interp(room, worst, z), grid.z_max])
    losses = equations.loss(model.y0, z, 0.0)
    if equations.barrier >= grid.x[0]:
        landings = np.append(model.x0 - losses[losses > room], model.x0 - room)
        if not np.ptp(equations.cost_at_ruin(landings, model.y0)):  # ruin has one cost at any depth
            losses = np.minimum(losses, room)
    stakes = rates * losses**power
    lost = stakes[(losses > room) | (z > grid.z_max * (1 + 1e-12))].sum()
    return float(lost and lost / stakes.sum())


def _price_nodes(equations: Equations, u: Array, ny: int) -> Array:
    """Even nodes through ``y0``. If log h falls evenly, its step and theirs are commensurate."""
    model = equations.model
    low, high = price_range(equations, 4.5, least=0.45)
    dy = (high - low) / ny
    falls = -np.diff(np.log(expand(model.retention(u), u) + TINY))
    unit = falls.mean()
    # The terms of 1e-9 keep rounding from deciding between two whole numbers.
    if model.h is None and np.ptp(falls) < 1e-9 * unit:
        ratio = dy / unit
        dy = unit * (math.ceil(ratio - 1e-9) if ratio > 1 else 1 / math.floor(1 / ratio + 1e-9))
    below = round(round(ny / 2 + (model.y0 - (low + high) / 2) / dy, 9))
    return model.y0 + dy * (np.arange(ny + 1) - below)


def _surplus_nodes(survey: Survey, u: Array, small: Rule, z_max: float, nx: int) -> Array:
    """Nodes that are even around the centre. Beyond it their spacing grows geometrically.

    They reach to the left as far as the largest loss, and one of them is on a ruin level.
    """
    model = survey.model
    equations = survey.equations
    core, growth = _core(equations, u, small)
    near = 2 * core + abs(model.x0 - model.x_crit)
    nearby = survey.x.sharp[np.abs(survey.x.sharp - model.x0) < near]
    centre = float(min(nearby, key=lambda x: abs(x - model.x0), default=model.x0))

    price = max(model.y0, model.theta)
    if equations.own_scarcity:  # the grid may be meant for an equilibrium
        price += max(equations.log_scarcity(Equations(model, coupled=True).typical_means), 0.0)
    z = np.geomspace(equations.jumps.edges[0], z_max, 100)[:, None]
    left = max(centre - model.x0, 0.0) * growth + core + float(equations.loss(price, z, u).max())
    right = max(model.x0 - centre, 0.0) * growth + 2 * core
    if not equations.standard:  # a volatility that grows with surplus carries it further
        lowest, highest = envelope(equations, core, 4.0)
        left = max(left, centre - lowest)
        right = max(right, highest - centre)

    # The nodes are at centre + width sinh(s), for equally spaced s.
    width = core / 6
    start = -math.asinh(left / width)
    end = math.asinh(right / width)
    if equations.barrier <= centre - left:
        return centre + width * np.sinh(np.linspace(start, end, nx + 1))
    ruin = math.asinh((equations.barrier - centre) / width)
    closed = math.ceil(_CLOSED_SHARE * nx)
    below = np.linspace(start, ruin, closed + 1)[:-1]
    places = np.append(below, np.linspace(ruin, end, nx - closed + 1))
    return np.where(places == ruin, equations.barrier, centre + width * np.sinh(places))


def _core(equations: Equations, u: Array, small: Rule) -> tuple[float, float]:
    """How far drift, six deviations and the ``small`` marks take X; and the factor of interest."""
    model = equations.model
    x0, y0 = model.x0, model.y0
    horizon = model.horizon
    drift = expand(equations.drift(x0, y0, u), u)
    higher = expand(equations.drift(x0 + equations.unit, y0, u), u)
    interest = (higher[0] - drift[0]) / equations.unit
    growth = math.exp(max(interest, 0.0) * horizon)
    income = 0.0 if small[0].size else abs(float(model.loss_income(y0, 0.0)))
    travel = (max(abs(drift[0]), drift.max()) + income) * horizon
    variance = (equations.volatility(x0, y0, u) ** 2).max()
    variance += (small[1] * equations.loss(y0, small[0], 0.0) ** 2).sum()
    reach = travel + 6 * math.sqrt(variance * horizon + model.x0_sd**2)
    return (reach or 1.0) * growth, growth


def _orders(equations: Equations) -> tuple[float, float]:
    """The power of the loss that is at stake, and the moment of nu that it needs.

    That power is two, or the cost's own if that is larger or the variance is infinite.
    """
    power = max(equations.growth[0], 1.0)
    if equations.jumps.tail_index > 2 * equations.loss_power:
        power = max(2.0, power)
    return power, power * equations.loss_power


def _require_room(nt: int, nx: int, ny: int) -> tuple[int, int]:
    nt = whole("nt", nt, at_least=1)
    nx = whole("nx", nx, at_least=2)
    ny = whole("ny", ny, at_least=2)
    require_memory(10.0 * (nt + 1) * (nx + 1) * (ny + 1), f"a grid of {nt} x {nx} x {ny} intervals")
    return nx, ny


def _pair(axis: str, ends: Interval) -> Interval:
    name = f"{axis}_range"
    if np.shape(ends) != (2,) or not real(name, ends[0]) < real(name, ends[1]):
        raise ValueError(f"{name} must be a pair (low, high) with low < high, not {ends!r}")
    return ends[0], ends[1]


def _nodes(name: str, values: ArrayLike) -> Array:
    nodes = np.array(values, dtype=float)
    is_axis = nodes.ndim == 1 and nodes.size >= 3
    if not (is_axis and np.isfinite(nodes).all() and np.diff(nodes).min() > 0):
        raise ValueError(f"{name} must be at least 3 finite, strictly rising nodes, not {values!r}")
    nodes.flags.writeable = False
    return nodes
