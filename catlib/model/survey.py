"""The one survey of a model: where its state goes, and where its methods break.

A call makes one survey and hands it to whatever needs it: the meshes of both solvers, the dates
and tables of the simulator, and every mean over time. Each part is measured when it is first read.

The breaks are found by ``scanning`` lines through a few *anchors*, states that the insurer may well
reach. A feature that no line crosses is missed. So a survey is a guess, which the default solver
audits.
"""

import dataclasses
import math
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array, Interval, hull
from .._support.errors import interval
from . import ou
from .breaks import Breaks
from .calendar import Calendar
from .checks import check, check_for_pole
from .equations import Equations
from .model import Means, Model
from .scales import Scales, envelope, price_range, scales_at
from .scanning import Axis, States, scan

#: The range of y holds so many standard deviations, and is at least that of the paper's grid.
_PRICE_SCORES, _LEAST_PRICE_RANGE = 3.5, 0.75
#: Beyond so many standard deviations, of chance 1e-15, nothing is looked for.
_NEVER_SCORES = 8.0
_ANCHORS = 24
#: So many empty bands on an axis get anchors: each a copy of every second one.
_MOST_BANDS, _BAND_STRIDE = 4, 2
#: A smooth feature in time needs no dates of its own if so many equal steps fall between its knots.
_STEPS_IN_FEATURE = 4


class Survey:
    """What is known of ``model``, which is checked first.

    ``x_range`` and ``y_range`` are states that the user wants covered. ``clues`` are further
    anchors, and ``widening`` multiplies the range of surplus; both come from an audit.
    """

    def __init__(
        self,
        model: Model,
        coupled: bool = False,
        x_range: Interval | None = None,
        y_range: Interval | None = None,
        clues: States | None = None,
        widening: float = 1.0,
    ) -> None:
        self.model, self.equations = model, Equations(model, coupled)
        self.named_x = None if x_range is None else interval("x_range", x_range)
        self.named_y = None if y_range is None else interval("y_range", y_range)
        self._clues, self._widening = clues, widening
        check(self.equations)
        if not self.equations.standard:
            self._check_for_poles()

    def revised(self, clues: States, widening: float) -> "Survey":
        """A second survey, after an audit has found fault with this one."""
        named, coupled = (self.named_x, self.named_y), self.equations.coupled
        return Survey(self.model, coupled, *named, clues, self._widening * widening)

    # Where the state goes.

    @cached_property
    def x_range(self) -> Interval:
        """The surpluses at which a solution may be read."""
        model, equations, first = self.model, self.equations, self._first_scales
        low, high = first.range
        if not equations.standard:
            low, high = hull((low, high), envelope(equations, first.length, _NEVER_SCORES))
        if self._widening > 1:
            low, high = (model.x0 + self._widening * (end - model.x0) for end in (low, high))
        return hull((low, high), self.named_x or (low, high))

    @cached_property
    def y_range(self) -> Interval:
        """The log prices at which a solution may be read. They include every break."""
        own = price_range(self.equations, _PRICE_SCORES, _LEAST_PRICE_RANGE)
        return hull(own, self.named_y or own, *((y, y) for y in self.y.sharp))

    @cached_property
    def scales(self) -> Scales:
        """The scales at the sharp point in surplus that matters most, or else at the start."""
        model, sharp = self.model, self.x.sharp[self.x.sharp > self.equations.barrier]
        if model.x_crit in sharp:
            return self._first_scales
        if self.equations.closes and self.equations.barrier > self._first_scales.range[0]:
            sharp = np.append(sharp, self.equations.barrier)
        nearest = min(sharp, key=lambda x: abs(x - model.x0), default=model.x0)
        scales = scales_at(self.equations, float(nearest))
        return scales if sharp.size else dataclasses.replace(scales, travel=(0.0, 0.0))

    @cached_property
    def price_jumps(self) -> Interval:
        """The least and the largest price jump that has a chance of one in a billion."""
        rates = self.equations.marks[1]
        eta = self.equations.price_jumps[rates * self.model.horizon > 1e-9]
        return float(eta.min(initial=0.0)), float(eta.max(initial=0.0))

    def price_law(self, t: ArrayLike) -> tuple[Array, Array]:
        """The mean and the deviation of a normal law that stands for Y at the dates t.

        It is widened for any price jumps, and a little in any case, so that it has a density.
        """
        model, jumped = self.model, np.ptp(self.price_jumps) / 3
        return ou.mean(model, model.y0, t), np.hypot(ou.sd(model, t, model.y0_sd), jumped + 1e-3)

    # Where the methods break.

    @cached_property
    def x(self) -> Breaks:
        """The breaks in surplus."""
        if self.equations.standard:
            return Breaks(np.array([self.model.x_crit]))
        return self._breaks("x")

    @cached_property
    def y(self) -> Breaks:
        """The breaks in the log price, of what is left once any closed form is split off."""
        return Breaks() if self.closed_form else self._breaks("y")

    @cached_property
    def u(self) -> Breaks:
        """The breaks in the hedge. One at an end of its range sets that end apart."""
        return self._breaks("u")

    @cached_property
    def z(self) -> Breaks:
        """The breaks of the loss and the price jump in the mark."""
        return self._breaks("z")

    @cached_property
    def t(self) -> Breaks:
        """The breaks in time."""
        return self._breaks("t")

    @cached_property
    def closed_form(self) -> bool:
        """Whether to split off the surge value of :mod:`.ou`: if that leaves no break in y."""
        equations, means = self.equations, self.equations.typical_means
        if equations.closes or equations.price_jumps.any():
            return False  # the closed form would not be exact
        if means is not None and "surge" not in means:
            return False
        if equations.standard:
            return True
        return not scan(equations, self._axes["y"], self._all_anchors, less_surge=True).all.size

    def split_off(self, y: ArrayLike, means: Means | None, terminal: bool = False) -> Array:
        """The part of the running or the ``terminal`` cost whose value is in closed form."""
        if not self.closed_form:
            return np.zeros(())
        return ou.surge_cost(self.model, y, 0.0 if means is None else means["surge"], terminal)

    # Time.

    @cached_property
    def calendar(self) -> Calendar:
        """The stretches between the breaks in time."""
        return Calendar(self.model.horizon, self.t.all)

    def calendar_for(self, step: float) -> Calendar:
        """The calendar for equal steps of this length: without the knots that they resolve."""
        gaps = np.diff(self.calendar.edges)
        crowded = self.calendar.breaks[np.minimum(gaps[:-1], gaps[1:]) < _STEPS_IN_FEATURE * step]
        return Calendar(self.model.horizon, np.union1d(self.t.sharp, crowded))

    def arrival_factors(self, dates: Array) -> Array:
        """The mean of the arrival factor between each two ``dates``, which span the horizon."""
        if not self.equations.seasonal:
            return np.ones(dates.size - 1)
        t, weights = self.calendar.rule(dates)
        step = np.searchsorted(dates[1:-1], t)
        totals = np.bincount(step, weights * self.equations.arrival_factor(t))
        return totals / np.bincount(step, weights)

    @cached_property
    def mean_factor(self) -> float:
        """The mean of the arrival factor over the horizon."""
        return float(self.arrival_factors(np.linspace(0.0, self.model.horizon, 65)).mean())

    # The scans.

    @cached_property
    def _first_scales(self) -> Scales:
        """The scales at ``x_crit``, which serve until the breaks in surplus are known."""
        return scales_at(self.equations, self.model.x_crit)

    @cached_property
    def _axes(self) -> dict[str, Axis]:
        """The axes on which the model may break, and the range of each."""
        model, equations, length = self.model, self.equations, self._first_scales.length
        if equations.standard:
            return {}
        # The scan in x is finest near the start. It is three times as long as the range, because
        # a mesh reaches about that far.
        low, high = np.arcsinh(3 * (np.array(self.x_range) - model.x0) / length)
        known = model.x_crit, equations.barrier
        axes = [Axis("x", (low, high), "sinh", model.x0, length, core=(-1.0, 1.0), known=known)]

        prices = price_range(equations, _NEVER_SCORES, _LEAST_PRICE_RANGE + 0.1)
        prices = hull(prices, self.named_y or prices)
        core = price_range(equations, _PRICE_SCORES, _LEAST_PRICE_RANGE)
        axes.append(Axis("y", prices, core=core, known=(model.theta,)))
        if model.u_max:
            axes.append(Axis("u", (0.0, 1.0), unit=model.u_max))
        if equations.dated or equations.seasonal:
            axes.append(Axis("t", (0.0, 1.0), unit=model.horizon))
        z, own = equations.marks[0], not equations.scaled_loss or equations.prices_may_jump
        if own and z.size and equations.jumps.atoms is None:
            axes.append(Axis("z", (math.log(z[0]), math.log(z[-1])), "exp"))
        return {axis.name: axis for axis in axes}

    @cached_property
    def _anchors(self) -> States:
        """A Latin hypercube: each variable takes one value in each of equal parts of its range."""
        model, jumps, length = self.model, self.equations.jumps, self._first_scales.length
        rng = np.random.default_rng(0)
        t, x, y, u, z = ((rng.permutation(_ANCHORS) + 0.5) / _ANCHORS for _ in States._fields)
        low, high = hull((model.x0 - 2 * length, model.x0 + 2 * length), (model.x_crit,) * 2)
        cheap, dear = price_range(self.equations, 2.0, least=0.05)
        small, large = jumps.cutoff(0, 0.9), jumps.cutoff(self.equations.order, 0.1)
        x, y = low + x * (high - low), cheap + y * (dear - cheap)
        own = States(t * model.horizon, x, y, u * model.u_max, small * (large / small) ** z)
        return own if self._clues is None else States(*np.hstack([own, self._clues]))

    @cached_property
    def _first_scans(self) -> dict[str, Breaks]:
        """The breaks on each axis that the first anchors show."""
        axes = self._axes.values()
        return {axis.name: scan(self.equations, axis, self._anchors) for axis in axes}

    @cached_property
    def _all_anchors(self) -> States:
        """The anchors, and a few more in each band between two steps that holds none of them.

        What happens only in such a band, such as a fine on low surplus during an audit week, may
        have breaks of its own on the other axes.
        """
        groups = [self._anchors]
        for name, found in self._first_scans.items():
            held = np.searchsorted(found.steps, getattr(self._anchors, name))
            empty = np.setdiff1d(np.arange(1, found.steps.size), held)[:_MOST_BANDS]
            for middle in (found.steps[empty - 1] + found.steps[empty]) / 2:
                some = States(*(values[:_ANCHORS:_BAND_STRIDE] for values in self._anchors))
                groups.append(some._replace(**{name: np.full(some.t.size, middle)}))
        return States(*np.hstack(groups))

    def _breaks(self, name: str) -> Breaks:
        """The breaks on one axis, by a second scan if the first scans have added anchors."""
        if name not in self._axes:
            return Breaks()
        own = getattr(self._all_anchors, name)
        # Anchors that were added for this axis's own bands lie on lines that it has scanned.
        if np.isin(own, getattr(self._anchors, name)).sum() == self._anchors.t.size:
            return self._first_scans[name]
        return scan(self.equations, self._axes[name], self._all_anchors)

    def _check_for_poles(self) -> None:
        equations, model = self.equations, self.model
        costs = {
            "running_cost": partial(equations.running, model.horizon / 2, y=model.theta, u=0.0),
            "terminal_cost": partial(equations.terminal, y=model.theta),
        }
        for name, cost in costs.items():
            for x in self.x.sharp:
                check_for_pole(name, cost, x, equations.unit)
