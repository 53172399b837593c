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

from .._support.arrays import Array, Interval, expand, hull
from .._support.errors import interval
from . import ou
from .breaks import SCAN, Breaks
from .calendar import Calendar
from .checks import check, check_for_pole
from .equations import Equations
from .model import Means, Model
from .scales import Scales, envelope, price_range, scales_at
from .scanning import Axis, States, scan

#: The range of y holds so many standard deviations, and is at least that of the paper's grid.
_PRICE_SCORES = 3.5
_LEAST_PRICE_RANGE = 0.75
#: Beyond so many standard deviations, of chance 1e-15, nothing is looked for.
_NEVER_SCORES = 8.0
_ANCHORS = 24
_VARIABLES = "txyuz"  # the rows of an array of anchors, in the order of ``States``
_MOST_BANDS = 4  # so many empty bands on an axis get anchors of their own
#: The most sharp points that a mesh can afford in surplus or in the price, and in the hedge.
_MOST_IN_STATE = 12
_MOST_IN_HEDGE = 40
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
        self.model = model
        self.equations = Equations(model, coupled)
        self.named_x = None if x_range is None else interval("x_range", x_range)
        self.named_y = None if y_range is None else interval("y_range", y_range)
        self._clues = clues
        self._widening = widening
        check(self.equations)
        if not self.equations.standard:
            self._check_for_poles()

    def revised(self, clues: States, widening: float) -> "Survey":
        """A second survey, after an audit has found fault with this one."""
        widening *= self._widening
        coupled = self.equations.coupled
        return Survey(self.model, coupled, self.named_x, self.named_y, clues, widening)

    # Where the state goes.

    @cached_property
    def x_range(self) -> Interval:
        """The surpluses at which a solution may be read."""
        ends = self._first_scales.range
        if not self.equations.standard:
            ends = hull(ends, envelope(self.equations, self._first_scales.length, _NEVER_SCORES))
        if self._widening > 1:
            ends = tuple(self.model.x0 + self._widening * np.subtract(ends, self.model.x0))
        return hull(ends, self.named_x or ends)

    @cached_property
    def y_range(self) -> Interval:
        """The log prices at which a solution may be read. They include every break."""
        own = price_range(self.equations, _PRICE_SCORES, _LEAST_PRICE_RANGE)
        return hull(own, self.named_y or own, *((y, y) for y in self.y.sharp))

    @cached_property
    def scales(self) -> Scales:
        """The scales at the sharp point in surplus that matters most, or else at the start."""
        barrier = self.equations.barrier
        sharp = self.x.sharp[self.x.sharp > barrier]
        if self.model.x_crit in sharp:
            return self._first_scales
        if barrier > self._first_scales.range[0]:  # a ruin level within reach is sharp too
            sharp = np.append(sharp, barrier)
        if not sharp.size:  # then there is no kink for the drift to carry
            return dataclasses.replace(scales_at(self.equations, self.model.x0), travel=(0.0, 0.0))
        nearest = np.abs(sharp - self.model.x0).argmin()
        return scales_at(self.equations, float(sharp[nearest]))

    @cached_property
    def hedge_unit(self) -> float:
        """The hedge that divides the median loss by e, or ``u_max`` if none does."""
        model = self.model
        hedges = model.u_max * np.append(0.0, np.geomspace(1e-6, 1, 121))
        median_mark = self.equations.jumps.cutoff(0, 0.5)
        losses = expand(self.equations.loss(model.theta, median_mark, hedges), hedges)
        return min(hedges[losses < losses[0] / math.e], default=model.u_max or 1.0)

    @cached_property
    def price_jumps(self) -> Interval:
        """The least and the largest price jump that has a chance of one in a billion."""
        _, rates = self.equations.marks
        eta = self.equations.price_jumps[rates * self.model.horizon > 1e-9]
        return float(eta.min(initial=0.0)), float(eta.max(initial=0.0))

    def price_law(self, t: ArrayLike) -> tuple[Array, Array]:
        """The mean and the deviation of a normal law that stands for Y at the dates t.

        It is widened for any price jumps, and a little in any case, so that it has a density.
        """
        model = self.model
        sd = ou.sd(model, t, model.y0_sd)
        widening = np.ptp(self.price_jumps) / 3 + 1e-3
        return ou.mean(model, model.y0, t), np.hypot(sd, widening)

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
        return self._less_surge if self.closed_form else self._breaks("y")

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
        means = self.equations.typical_means
        if self.equations.closes or self.equations.price_jumps.any():
            return False  # the closed form would not be exact
        if means is not None and "surge" not in means:
            return False
        return not self._less_surge.all.size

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
        crowded = np.minimum(gaps[:-1], gaps[1:]) < _STEPS_IN_FEATURE * step
        return Calendar(self.model.horizon, np.union1d(self.t.sharp, self.calendar.breaks[crowded]))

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
        model = self.model
        equations = self.equations
        if equations.standard:
            return {}
        # The scan in x is finest near the start. It is three times as long as the range, because
        # a mesh reaches about that far. It spans many scales, as that in z does, and so is denser.
        length = self._first_scales.length
        surplus = Axis(
            "x",
            tuple(np.arcsinh(3 * np.subtract(self.x_range, model.x0) / length)),
            np.sinh,
            origin=model.x0,
            unit=length,
            known=(model.x_crit, equations.barrier),
            core=(-1.0, 1.0),
            most=_MOST_IN_STATE,
            scan=2 * SCAN,
        )
        prices = price_range(equations, _NEVER_SCORES, _LEAST_PRICE_RANGE + 0.1)
        price = Axis(
            "y",
            hull(prices, self.named_y or prices),
            known=(model.theta,),
            core=price_range(equations, _PRICE_SCORES, _LEAST_PRICE_RANGE),
            most=_MOST_IN_STATE,
        )
        axes = [surplus, price]
        if model.u_max:
            axes.append(Axis("u", unit=model.u_max, most=_MOST_IN_HEDGE))
        if equations.dated:  # a cost takes one date at a time, which is slow
            axes.append(Axis("t", unit=model.horizon, scan=SCAN // 2))
        elif equations.seasonal:
            axes.append(Axis("t", unit=model.horizon))
        z, _ = equations.marks
        may_break_in_z = not equations.scaled_loss or equations.prices_may_jump
        if may_break_in_z and z.size and equations.jumps.atoms is None:
            axes.append(Axis("z", tuple(np.log(z[[0, -1]])), np.exp, scan=4 * SCAN))
        return {axis.name: axis for axis in axes}

    @cached_property
    def _anchors(self) -> Array:
        """A Latin hypercube: each variable takes one value in each of equal parts of its range."""
        model = self.model
        rng = np.random.default_rng(0)
        t, x, y, u, z = ((rng.permutation(_ANCHORS) + 0.5) / _ANCHORS for _ in _VARIABLES)
        reach = 2 * self._first_scales.length
        surpluses = min(model.x0 - reach, model.x_crit), max(model.x0 + reach, model.x_crit)
        prices = price_range(self.equations, 2.0, least=0.05)
        small = self.equations.jumps.cutoff(0, 0.9)
        large = self.equations.jumps.cutoff(self.equations.order, 0.1)
        own = States(
            t * model.horizon,
            np.interp(x, (0, 1), surpluses),
            np.interp(y, (0, 1), prices),
            u * model.u_max,
            small * (large / small) ** z,
        )
        return np.hstack([own, self._clues]) if self._clues else np.array(own)

    @cached_property
    def _first_scans(self) -> dict[str, Breaks]:
        """The breaks on each axis that the first anchors show."""
        axes = self._axes.values()
        return {axis.name: scan(self.equations, axis, self._anchors) for axis in axes}

    @cached_property
    def _all_anchors(self) -> tuple[Array, set[str]]:
        """The anchors, with more in each empty band between two steps; and the axes of those bands.

        What happens only in such a band, such as a fine on low surplus during an audit week, may
        have breaks of its own on the other axes.
        """
        groups = [self._anchors]
        banded = set()
        for name, found in self._first_scans.items():
            steps = found.steps
            row = _VARIABLES.index(name)
            held = np.searchsorted(steps, self._anchors[row])
            for band in np.setdiff1d(np.arange(1, steps.size), held)[:_MOST_BANDS]:
                group = self._anchors[:, :_ANCHORS:2].copy()  # every second one will do
                group[row] = (steps[band - 1] + steps[band]) / 2
                groups.append(group)
                banded.add(name)
        return np.hstack(groups), banded

    def _breaks(self, name: str) -> Breaks:
        """The breaks on one axis, by a second scan if another axis has added anchors."""
        if name not in self._axes:
            return Breaks()
        anchors, banded = self._all_anchors
        if banded - {name}:
            return scan(self.equations, self._axes[name], anchors)
        return self._first_scans[name]

    @cached_property
    def _less_surge(self) -> Breaks:
        """The breaks in the log price of the costs less the surge cost."""
        if self.equations.standard:
            return Breaks()
        anchors, _ = self._all_anchors
        return scan(self.equations, self._axes["y"], anchors, less_surge=True)

    def _check_for_poles(self) -> None:
        model = self.model
        running = partial(self.equations.running, model.horizon / 2, y=model.theta, u=0.0)
        terminal = partial(self.equations.terminal, y=model.theta)
        for x in self.x.sharp:
            check_for_pole("running_cost", running, x, self.equations.unit)
            check_for_pole("terminal_cost", terminal, x, self.equations.unit)
