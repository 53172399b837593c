"""The equation for W in the time to go tau, and its adjoint, on one layout::

    dW/dtau = (A_x + A_y) W + source(tau) + min over u of H(u) W

W is the value, less the closed-form surge value where that is split off. The stiff linear part is
integrated exactly, and the rest by the exponential Runge-Kutta method of Cox and Matthews: with no
linear part, it would be the classical method of order four. Arrays are indexed [y, x].

The adjoint carries the law of the insurers forward. It is the exact transpose of the backward
steps, so a mean over that law has the same order of accuracy as the value.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .._support.arrays import Array, Interval
from ..model import Means
from ..model.survey import Survey
from . import exponential
from .controls import Controls
from .curves import Curves
from .hamiltonian import Hamiltonian, Terms
from .layout import Layout


@dataclasses.dataclass(frozen=True)
class Pass:
    """One backward solve against ``crowd``.

    ``values`` is W at the scheme's ``times``. ``positions`` is the policy: for each step and each
    of its four stages, every point's place among the controls.
    """

    values: Array
    positions: Array
    crowd: Curves | None


class Unstable(ArithmeticError):
    """The explicit stages have blown up, so the time step is too long."""


class Scheme:
    """The matrices of one ``layout``. ``fixed`` holds the hedge at a constant."""

    def __init__(
        self,
        survey: Survey,
        layout: Layout,
        fixed: float | None = None,
        scarcities: Interval = (0.0, 0.0),
    ) -> None:
        self.survey = survey
        self.layout = layout
        self.scarcities = scarcities
        self.controls = Controls(survey, layout.control_step, fixed)
        self.hamiltonian = Hamiltonian(survey, layout, self.controls, scarcities)
        self.shape = layout.y.nodes.size, layout.x.nodes.size

        #: The length of each step, its stretch, and the dates between the steps.
        self.lengths = np.concatenate(layout.steps)
        self.stretches = np.repeat(range(len(layout.steps)), [len(s) for s in layout.steps])
        starts = zip(layout.calendar.edges, layout.steps, strict=False)
        early = [start + np.cumsum(steps) - steps for start, steps in starts]
        self.times = np.append(np.concatenate(early), survey.model.horizon)
        self._dates, self._stages = self._stage_dates()

        # W spans many orders of magnitude, so it is measured against its rough size at each x.
        distance = (layout.x.nodes - survey.scales.centre) / survey.scales.length
        self._size = (1 + np.abs(distance)) ** np.where(distance < 0, *survey.equations.growth)
        self._steps = self._propagators()

    def backward(self, crowd: Curves | None = None, policy: Pass | None = None) -> Pass:
        """Solve from the horizon. With a ``policy``, evaluate its hedges in place of the best."""
        hamiltonian = self.hamiltonian
        count = self.lengths.size
        means, terms_at = self._against(crowd)
        ny, nx, _ = hamiltonian.shape
        values = np.empty((count + 1, *self.shape))
        values[-1] = hamiltonian.terminal(means[-1])
        positions = np.empty((count, 4, ny * nx)) if policy is None else policy.positions
        changing = crowd is not None or hamiltonian.varying
        largest_source = 0.0

        @lru_cache(1)
        def source_at(date: int) -> Array:
            nonlocal largest_source
            source = hamiltonian.source(self._dates[date], means[date])
            largest_source = max(largest_source, self._norm(source))
            return source

        def rate(w: Array, stage: int) -> Array:
            """The source, and the minimum over hedges or else the policy's entry of the table."""
            date = self._stages[n, stage]
            table = hamiltonian.table(w, terms_at(date)).reshape(ny * nx, -1)
            if policy is None:
                least, positions[n, stage] = self.controls.minimise(table)
            else:
                entries, weights = self.controls.weights(positions[n, stage])
                least = (weights * table.take(entries)).sum(axis=0)
            on_nodes = self.layout.on_nodes(least.reshape(ny, nx))
            return self._living(on_nodes) + source_at(date if changing else 0)

        for n in reversed(range(count)):
            w = values[n + 1]
            step = self._steps[n]
            # The rate at the start is the one with which the step before ended, at that date.
            if n + 1 < count and self._stages[n, 0] == self._stages[n + 1, 3]:
                positions[n, 0] = positions[n + 1, 3]
            else:
                last = rate(w, 0)
            # Two estimates of the rate in the middle, each from the rate before it.
            first = last
            coasting = step.coast(w)
            guess = coasting + step.push(first)
            second = rate(guess, 1)
            third = rate(coasting + step.push(second), 2)
            # From those, the rate at the end; and from all four, W itself.
            end = step.coast(guess) + step.push(2 * third - first)
            last = rate(end, 3)
            rates = np.concatenate([first, (second + third) / 2, last])
            values[n] = step.coast(coasting) + step.gather(rates)
            # The last stage and the result estimate the same W. Instability drives them apart, by
            # more than half of W itself and all that the source can have added.
            allowed = self._norm(end) / 2 + self.lengths[n] * largest_source + 1e-12
            if not self._norm(values[n] - end) <= allowed:
                raise Unstable
        return Pass(values, positions, crowd)

    def forward(self, policy: Pass, initial: Array) -> Array:
        """Weights on the nodes that give means over living firms at ``times``, under ``policy``.

        Each step is the transpose of a backward step with all four stages, line by line in reverse.
        The weights may be negative: they are a quadrature rule for the law, not the law itself.
        """
        terms_at = self._against(policy.crowd)[1]
        laws = np.empty((self.times.size, *self.shape))
        laws[0] = initial  # with a pinned node's weight, so that all firms are open at t = 0
        sides = np.outer(self.layout.y.shares, self.layout.x.shares)

        def rate(weights: Array, stage: int) -> Array:
            entries, shares = self.controls.weights(policy.positions[n, stage])
            on_points = self.layout.on_points(self._living(weights)) * sides
            table = np.zeros(self.hamiltonian.shape)
            table.ravel()[entries] = shares * on_points.ravel()
            return self.hamiltonian.transposed(table, terms_at(self._stages[n, stage]))

        for n, step in enumerate(self._steps):
            coast = step.coast.transposed
            push = step.push.transposed
            # Each name is the weight that the step's result puts on that quantity of the step.
            law = self._living(laws[n])
            first, middle, last = step.gather.transposed(law).reshape(3, *self.shape)
            end = rate(last, 3)
            pushed = push(end)
            corrected = rate(middle / 2 + 2 * pushed, 2)
            guess = rate(middle / 2 + push(corrected), 1) + coast(end)
            coasting = coast(law) + corrected + guess
            law = coast(coasting) + rate(first - pushed + push(guess), 0)
            undiscounted = law * math.exp(self.survey.model.delta * self.lengths[n])
            laws[n + 1] = self._living(undiscounted)
        if not np.isfinite(laws).all():
            raise Unstable("the law of the insurers has blown up; try a smaller tol")
        return laws

    def _living(self, field: Array) -> Array:
        """``field``, with 0 at a node that is pinned to the cost at ruin."""
        if self.hamiltonian.pinned:
            field = field.copy()
            field[:, 0] = 0.0
        return field

    def _norm(self, field: Array) -> float:
        return float(np.abs(field / self._size).max())

    def _stage_dates(self) -> tuple[Array, np.ndarray]:
        """The distinct dates of the stages, and each step's four as indices into those.

        A step runs backward: its stages are at its late end, twice in its middle, and at its early
        end. An end at a break lies a hair inside the step, to see its own side.
        """
        early, late = self.times[:-1], self.times[1:]
        middle = (late + early) / 2
        stages = np.column_stack([late, middle, middle, early])
        stages = self.layout.calendar.inside(stages, self.stretches[:, None])
        dates, index = np.unique(stages, return_inverse=True)
        return dates, index.reshape(stages.shape)

    def _propagators(self) -> list[exponential.Step]:
        """The maps of each step. Steps of one length and one usual arrival factor share them."""
        factors = self.hamiltonian.usual_factors[self.stretches]
        found = {}
        for factor in set(factors):
            linear = self.hamiltonian.linear_part(factor)
            found[factor] = exponential.steps(*linear, self.lengths[factors == factor], self._size)
        return [found[factor][h] for factor, h in zip(factors, self.lengths, strict=True)]

    def _against(self, crowd: Curves | None) -> tuple[list[Means | None], Callable[[int], Terms]]:
        """The means at each date, and the terms at the date of an index. Two steps share an end."""
        means: list[Means | None] = [None] * self._dates.size
        if crowd is not None:
            means[:] = crowd.at(self._dates)

        @lru_cache(1)
        def terms_at(date: int) -> Terms:
            return self.hamiltonian.terms(float(self._dates[date]), means[date])

        return means, terms_at
