"""The equation for W in the time to go tau, and its adjoint, on one layout::

    dW/dtau = (A_x + A_y) W + source(tau) + min over u of H(u) W

W is the value, less the closed-form surge value where that is split off. The stiff linear part is
integrated exactly, and the rest by the exponential Runge-Kutta method of Cox and Matthews: with no
linear part, it would be the classical method of order four. Arrays are indexed [y, x].
"""

import dataclasses
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .._support.arrays import Array, Interval
from .._support.quadrature import gauss
from ..model.equations import Equations
from . import exponential
from .controls import Controls
from .crowd import Crowd
from .elements import Elements, Spline
from .hamiltonian import Hamiltonian, Terms
from .layout import Levels, layout
from .window import Window


@dataclasses.dataclass(frozen=True)
class Pass:
    """One backward solve against ``crowd``.

    ``values`` is W at the scheme's ``times``. ``positions`` is the policy: for each step and each
    of its four stages, every node's place among the controls.
    """

    values: Array
    positions: Array
    crowd: Crowd | None
    non_negative: bool


class Unstable(ArithmeticError):
    """The explicit stages have blown up, so the time step is too long."""


class Scheme:
    """The matrices at some ``levels``. ``fixed`` holds the hedge at a constant."""

    def __init__(
        self,
        equations: Equations,
        view: Window,
        levels: Levels,
        fixed: float | None = None,
        scarcities: Interval = (0.0, 0.0),
    ) -> None:
        model = equations.model
        self.equations, self.view, self.scarcities = equations, view, scarcities
        self.plan = plan = layout(model, view, levels)
        self.controls = Controls(equations, plan.control_step, fixed)
        self.hamiltonian = Hamiltonian(equations, view, plan, self.controls, scarcities)
        self.shape = plan.y.nodes.size, plan.x.nodes.size
        self.times = np.append(0.0, np.cumsum(plan.steps))
        self.times[-1] = model.horizon
        # The four stages of each step, at its late end, middle and early end, as indices into the
        # distinct dates. At a bend in time an end lies a hair inside its step, to see its own side.
        ends = np.column_stack([self.times[1:], self.times[:-1]])
        at_bend = np.abs(ends[..., None] - view.bends_t).min(axis=-1, initial=1.0) < 1e-9
        late, early = (ends + at_bend * plan.steps[:, None] * [-1e-5, 1e-5]).T
        stages = np.column_stack([late, *[ends.mean(axis=1)] * 2, early])
        self._dates, index = np.unique(stages, return_inverse=True)
        self._stages = index.reshape(stages.shape)

        distance = (plan.x.nodes - model.x_crit) / view.length
        self._size = (1 + np.abs(distance)) ** np.where(distance < 0, *equations.growth)
        linear = self.hamiltonian.along_x, self.hamiltonian.along_y
        self._steps = exponential.steps(*linear, plan.steps, self._size)

    def backward(
        self, crowd: Crowd | None = None, policy: Pass | None = None, kick: Array | float = 0.0
    ) -> Pass:
        """Solve from the horizon. With a ``policy``, evaluate its hedges in place of the best.

        ``kick`` is added to W after every step.
        """
        hamiltonian, controls, count = self.hamiltonian, self.controls, self.plan.steps.size
        means, terms_at = self._against(crowd)
        values = np.empty((count + 1, *self.shape))
        values[-1] = hamiltonian.terminal(means[-1])
        positions = np.empty((count, 4, values[0].size)) if policy is None else policy.positions
        lowest, largest = [values[-1].min()], [0.0]  # of the costs met so far
        changing = crowd is not None or hamiltonian.varying

        @lru_cache(1)
        def source_at(date: int) -> Array:
            source = hamiltonian.source(self._dates[date], means[date])
            lowest.append(source.min())
            largest.append(np.abs(source / self._size).max())
            return source

        def rate(w: Array, stage: int) -> Array:
            """The source, and the minimum over hedges or else the policy's entry of the table."""
            date = self._stages[n, stage]
            table = hamiltonian.table(w, terms_at(date)).reshape(w.size, -1)
            if policy is None:
                least, positions[n, stage] = controls.minimise(table)
            else:
                entries, weights = controls.weights(positions[n, stage])
                least = (weights * table.take(entries)).sum(axis=0)
            return least.reshape(self.shape) + source_at(date if changing else 0)

        for n in reversed(range(count)):
            w, step = values[n + 1], self._steps[self.plan.steps[n]]
            # The rate at the start is the one with which the step before ended, at that date.
            if n + 1 < count and self._stages[n, 0] == self._stages[n + 1, 3]:
                positions[n, 0] = positions[n + 1, 3]
            else:
                last = rate(w, 0)
            # Two estimates of the rate in the middle, each from the rate before it.
            first, coasting = last, step.coast(w)
            guess = coasting + step.push(first)
            second = rate(guess, 1)
            third = rate(coasting + step.push(second), 2)
            # From those, the rate at the end; and from all four, W itself.
            end = step.coast(guess) + step.push(2 * third - first)
            last = rate(end, 3)
            rates = np.concatenate([first, (second + third) / 2, last])
            values[n] = step.coast(coasting) + step.gather(rates) + kick
            # The last stage and the result estimate the same W. Instability drives them apart, by
            # more than W itself and all that the source can have added.
            apart, size = (np.abs(field / self._size).max() for field in (values[n] - end, end))
            if not apart <= size / 2 + self.plan.steps[n] * max(largest) + 1e-12:
                raise Unstable
        return Pass(values, positions, crowd, non_negative=min(lowest) > -1e-9)

    def is_stable(self, solved: Pass) -> bool:
        """Whether small, rough errors die out under the policy of ``solved``, as they should.

        On short waves the compensator acts as a fast drift, and the explicit stages can amplify
        them too little to blow up, but enough to spoil the result. This costs one more pass.
        """
        size = 1e-8 * (np.abs(solved.values[0] / self._size).max() or 1.0)
        kick = size * np.random.default_rng(0).choice([-1.0, 1.0], self.shape)
        try:
            left = self.backward(solved.crowd, solved, kick).values - solved.values
        except Unstable:
            return False
        # Kicks that merely add up leave about one a step. Beyond the window, the ends may do more.
        y = self.plan.y.nodes
        inside = left[:, (self.view.y[0] <= y) & (y <= self.view.y[1])]
        return bool(np.abs(inside / self._size).max() <= 30 * len(left) * size)

    def forward(self, policy: Pass, initial: Array) -> Array:
        """Weights on the nodes that give population means at ``times``, under ``policy``.

        Each step is the transpose of a backward step with all four stages, line by line in reverse.
        The weights may be negative: they are a quadrature rule for the law, not the law itself.
        """
        terms_at = self._against(policy.crowd)[1]
        laws = np.empty((self.times.size, *self.shape))
        laws[0] = initial

        def rate(weights: Array, stage: int) -> Array:
            entries, shares = self.controls.weights(policy.positions[n, stage])
            table = np.zeros((*self.shape, self.controls.count))
            table.ravel()[entries] = shares * weights.ravel()
            return self.hamiltonian.transposed(table, terms_at(self._stages[n, stage]))

        for n, h in enumerate(self.plan.steps):
            step = self._steps[h]
            coast, push = step.coast.transposed, step.push.transposed
            # Each name is the weight that the step's result puts on that quantity of the step.
            first, middle, last = step.gather.transposed(laws[n]).reshape(3, *self.shape)
            end = rate(last, 3)
            pushed = push(end)
            corrected = rate(middle / 2 + 2 * pushed, 2)
            guess = rate(middle / 2 + push(corrected), 1) + coast(end)
            coasting = coast(laws[n]) + corrected + guess
            law = coast(coasting) + rate(first - pushed + push(guess), 0)
            laws[n + 1] = law * math.exp(self.equations.model.delta * h)  # undo the discount
        return laws

    def _against(self, crowd: Crowd | None) -> tuple[list, Callable[[int], Terms]]:
        """The means at each date, and the terms at the date of an index. Two steps share an end."""
        means: list = [None] * self._dates.size if crowd is None else crowd(self._dates)
        return means, lru_cache(1)(lambda k: self.hamiltonian.terms(self._dates[k], means[k]))


def normal_weights(axis: Elements | Spline, mean: float, sd: float) -> Array:
    """The weights on the nodes that average a function over a normal law."""
    if not sd:
        return axis.interpolation(np.array([mean]))[0]
    cuts = np.union1d(np.arange(-8.0, 9.0), np.clip((axis.edges - mean) / sd, -8, 8))
    scores, weights = gauss(cuts, 12)
    weights = weights * np.exp(-(scores**2) / 2)
    points = np.clip(mean + sd * scores, axis.nodes[0], axis.nodes[-1])
    return weights @ axis.interpolation(points) / weights.sum()
