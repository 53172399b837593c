"""The solution at one level: how it is read between its nodes, and the means under its hedge."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from .._support.arrays import Array, expand, scalar_or_array, within
from .._support.quadrature import gauss, normal_rule
from .._support.threads import serial_blas
from ..model import Means, Model, ou
from .curves import Curves, with_both_sides
from .elements import Elements, Spline, lagrange
from .reading import Reader
from .scheme import Pass, Scheme

_STATES_AT_ONCE = 4096  # bounds the memory of a reading
_DATES_IN_STENCIL = 6  # a quintic in time, which is more accurate than the steps of order four
#: A normal law is integrated over so many standard deviations to either side, and misses 1e-15.
_SCORES = 8


class Approximation:
    """The pass ``solved`` of ``scheme``.

    ``model`` may differ from the scheme's own in what cannot move the hedge, such as the start.
    """

    def __init__(self, scheme: Scheme, solved: Pass, model: Model | None = None) -> None:
        self.scheme = scheme
        self.solved = solved
        self.survey = scheme.survey
        self.model = scheme.survey.model if model is None else model
        self._equations = scheme.survey.equations
        self._layout = scheme.layout
        self._calendar = scheme.layout.calendar
        self._hamiltonian = scheme.hamiltonian
        self._controls = scheme.controls
        #: The states that were read last, and their reader.
        self._last_read: tuple[Any, Any] = None, None

    # Reading at given states, which are arrays of one shape inside the range.

    def value(self, x: Array, y: Array, t: Array) -> Array:
        """The value: W and the closed form that was split off; below the barrier, its cost."""
        values = np.empty(x.shape)
        for date, part, reader in self._readers(x, y, t):
            values.flat[part] = reader.values(self._at(date))
        if self._cannot_be_negative:
            values = np.maximum(values, 0.0)
        if self._equations.closes:
            return np.where(self._closed(x), self._equations.cost_at_ruin(x, y), values)
        return values + self._closed_form(y, t)

    def hedge(self, x: Array, y: Array, t: Array) -> Array:
        """The hedge that minimises the table. A closed firm has none."""
        hedges = np.empty(x.shape)
        # The table is sure to be smooth in y only for scaled losses with a smooth density.
        smooth = self._equations.named_family and self._equations.scaled_loss
        for date, part, reader in self._readers(x, y, t):
            hedges.flat[part] = reader.hedges(self.table(date), self._controls, smooth)
        return np.where(self._closed(x), 0.0, hedges)

    def rows(self, x: Array, y: Array, t: Array) -> Array:
        """The row of the table at each state, indexed [state, u]."""
        rows = np.empty((x.size, self._controls.count))
        for date, part, reader in self._readers(x, y, t):
            rows[part] = reader.rows(self.table(date))
        return rows

    def table(self, t: float) -> Array:
        """The table on the points at the date t."""
        inside = float(self._calendar.inside(t))
        means = self.crowd_at(inside) if self._hamiltonian.varying else None
        return self._hamiltonian.table(self._at(t), self._hamiltonian.terms(inside, means))

    def crowd_at(self, t: float) -> Means | None:
        """The means against which this was solved, at the date t."""
        return self.solved.crowd.at(np.array([t]))[0] if self.solved.crowd else None

    # Means over the population that follows this hedge.

    @cached_property
    def initial(self) -> Array:
        """The weights that average a function over the firms that are open at the start."""
        model = self.model
        in_y = _normal_weights(self._layout.y, model.y0, model.y0_sd, -np.inf)
        in_x = _normal_weights(self._layout.x, model.x0, model.x0_sd, self._equations.barrier)
        return np.outer(in_y, in_x)

    @cached_property
    def laws(self) -> Array:
        """Such weights for each of the scheme's times."""
        with serial_blas():
            return self.scheme.forward(self.solved, self.initial)

    @cached_property
    def dates(self) -> Array:
        """The scheme's times, with each break twice: a mean of the hedge may jump there."""
        return with_both_sides(self._calendar, [self.scheme.times[own] for own in self._by_stretch])

    def mean_value(self) -> float:
        """The value at t = 0, averaged over the initial law."""
        model = self.model
        scores, weights = normal_rule(32)
        y = model.y0 + model.y0_sd * scores
        value = (self.initial * self.solved.values[0]).sum()
        value += np.sum(weights * self._closed_form(y, 0))
        if self._equations.closes and model.x0_sd:  # some firms are closed from the start
            top = (self._equations.barrier - model.x0) / model.x0_sd
            below, chances = _normal_panels(np.linspace(top - _SCORES, top, _SCORES + 1))
            costs = self._equations.cost_at_ruin(model.x0 + model.x0_sd * below[:, None], y)
            value += chances @ expand(costs, below[:, None], y) @ weights
        return float(value)

    def mean(self, table: Array) -> Callable[[ArrayLike], Array]:
        """The mean over time of what the hedge picks from ``table`` [date, y, x, u].

        The table may lack any axis; its dates are :attr:`dates`. A closed firm counts as 0.
        """
        table = np.array(table, dtype=float, ndmin=3)
        if table.shape[-1] == 1:
            field = table[..., 0]
        else:
            field = self._controls.interpolate(table, self._positions)
        laws = self.laws[np.concatenate(self._by_stretch)]
        means = (laws * self._layout.on_nodes(field)).sum(axis=(1, 2))
        if table.min() >= 0:
            means = np.maximum(means, 0.0)
        return partial(Curves(self._calendar, self.dates, {"mean": means}).mean, "mean")

    def read(self, curve: Callable[[Array], Array], t: ArrayLike) -> Any:
        """A ``curve`` at the user's dates t, which are checked."""
        return scalar_or_array(curve(within("t", t, (0.0, self.model.horizon))))

    def mean_of(self, function: Callable[..., Any], t: ArrayLike) -> Any:
        """The mean of ``function(x, y, u)`` at the user's dates t."""
        return self.read(self.mean(function(*self._hamiltonian.states)), t)

    def ruin_probability(self, t: ArrayLike) -> Any:
        """One less the mass of the law, at the user's dates t."""
        if not self._equations.closes:
            return self.read(np.zeros_like, t)
        alive = self.mean(np.ones(1))
        return self.read(lambda dates: np.clip(1 - alive(dates), 0.0, 1.0), t)

    @cached_property
    def aggregates(self) -> dict[str, Array]:
        """Each aggregate at the states of the Hamiltonian."""
        return self._equations.aggregates(*self._hamiltonian.states)

    @cached_property
    def means(self) -> dict[str, Callable[[ArrayLike], Array]]:
        """The mean of each aggregate, as a function of time."""
        means: dict[str, Callable[[ArrayLike], Array]] = {}
        surge = ou.surge(self.model, self._hamiltonian.states[1])
        is_ou = not (self._equations.price_jumps.any() or self._equations.closes)
        for name, values in self.aggregates.items():
            if is_ou and np.allclose(values, surge, 1e-12, 0):  # a spline in y would miss its kink
                means[name] = partial(ou.surge_moment, self.model)
            else:
                means[name] = self.mean(values)
        return means

    @cached_property
    def element_masses(self) -> Array:
        """The chance of each element in surplus at each time, [time, element]; rough at first."""
        return np.maximum(self._layout.x.by_element(self.laws.sum(axis=1)), 0.0)

    def tail(self, x: Array, t: Array) -> Array:
        """Twice the chance of the element of x or beyond, on its less likely side: [t, x]."""
        masses = self.element_masses[np.searchsorted(self.scheme.times, t)]
        below = masses.cumsum(axis=1)
        above = masses[:, ::-1].cumsum(axis=1)[:, ::-1]
        element = np.searchsorted(self._layout.x.edges[1:-1], x)
        return np.minimum(2 * np.minimum(below, above)[:, element], 1.0)

    def centrality(self, x: Array, y: Array, t: Array) -> Array:
        """Roughly the chance that an insurer at t is as far out as (x, y): 1 in the middle.

        The arguments lie along the axes [x, y, t], and the first date is 0.
        """
        in_x = self.tail(x.ravel(), t).T[:, None]
        # At t = 0 the law is known, and may be a single point, which the elements would blur.
        scores = (x - self.model.x0) / (self.model.x0_sd + 1e-9)
        in_x[..., :1] = np.exp(-(scores**2) / 2)
        means, sds = self.survey.price_law(t)
        return in_x * 2 * ndtr(-np.abs(y - means) / sds)

    def usual_policy(self) -> tuple[Array, Array]:
        """The nodes in surplus, and at each the mean hedge over time, at the usual price."""
        x = self._layout.x.nodes
        midway = self.solved.positions[:, 1].reshape(-1, *self._hamiltonian.shape[:2])
        row = np.abs(self._layout.y.nodes - self.model.theta).argmin()
        hedges = self._controls.hedge(midway[:, row, : x.size])
        return x, np.average(hedges, axis=0, weights=self.scheme.lengths)

    # Details.

    @cached_property
    def _by_stretch(self) -> list[np.ndarray]:
        """For each stretch, the indices of the scheme's times in it, with both of its ends."""
        stretches = self.scheme.stretches
        steps = [np.flatnonzero(stretches == n) for n in np.unique(stretches)]
        return [np.append(own, own[-1] + 1) for own in steps]

    @cached_property
    def _positions(self) -> Array:
        """The policy at every point and each of :attr:`dates`."""
        parts = []
        with serial_blas():
            for own in self._by_stretch:
                table = self.table(self.scheme.times[own[0]]).reshape(-1, self._controls.count)
                parts.append(self._controls.minimise(table)[1])
                # Each later date is the late end of a step, where its first stage is.
                parts.append(self.solved.positions[own[:-1], 0])
        return np.vstack(parts).reshape(-1, *self._hamiltonian.shape[:2])

    @cached_property
    def _cannot_be_negative(self) -> bool:
        """Whether no cost is negative, at any node, hedge or time. W is then cut off at 0."""
        equations = self._equations
        x, y, u = self._hamiltonian.states
        if equations.standard:
            return True
        dates = self._calendar.inside(self.dates)
        costs = [self._hamiltonian.terminal(self.crowd_at(dates[-1]))]
        if equations.closes:
            below = equations.barrier - equations.unit * np.sinh(np.linspace(0, 20, 200))
            costs.append(equations.cost_at_ruin(below[:, None], y))
        for t in dates if equations.timed or self.solved.crowd else dates[:1]:
            means = self.crowd_at(t)
            running = equations.running(t, x, y, u, means)
            costs.append(running - self.survey.split_off(y, means))
        return min(cost.min() for cost in costs) > -1e-12

    def _closed(self, x: Array) -> np.ndarray:
        return x <= self._equations.barrier

    def _closed_form(self, y: ArrayLike, t: ArrayLike) -> Any:
        if not self.survey.closed_form:
            return 0.0
        crowd = self.solved.crowd and partial(self.solved.crowd.mean, "surge")
        return ou.surge_value(self.model, y, t, coupled=crowd or False)

    def _at(self, t: float) -> Array:
        """W at time t, by a polynomial through the nearest times of its own stretch."""
        times = self.scheme.times
        own = self._by_stretch[self._calendar.stretch(t)]
        first = int(np.searchsorted(times[own], t)) - _DATES_IN_STENCIL // 2
        first = max(min(first, own.size - _DATES_IN_STENCIL), 0)
        near = own[first : first + _DATES_IN_STENCIL]
        # A kink spreads like the root of the time to go, so W is smoother as a function of that.
        roots = np.sqrt(np.maximum(times[-1] - np.append(times[near], t), 0.0))
        return np.einsum("t,tyx->yx", lagrange(roots[:-1], roots[-1]), self.solved.values[near])

    def _readers(self, x: Array, y: Array, t: Array) -> Iterator[tuple[float, np.ndarray, Reader]]:
        """The states in groups of one date: that date, their flat indices, and their reader."""
        # As one complex number, a state (x, y) is quick to select and to compare.
        states = (np.maximum(x, self._equations.barrier) + 1j * y).ravel()
        order = np.argsort(t, axis=None, kind="stable")
        dates, starts = np.unique(t.ravel()[order], return_index=True)
        with serial_blas():
            for date, group in zip(dates, np.split(order, starts[1:]), strict=False):
                for part in np.array_split(group, 1 + group.size // _STATES_AT_ONCE):
                    # The same states often come at every date, and for the value and the hedge.
                    known, reader = self._last_read
                    own = states[part]
                    if not np.array_equal(known, own):
                        reader = Reader(self._layout, own.real, own.imag)
                        self._last_read = own, reader
                    yield date, part, reader


def _normal_panels(edges: Array) -> tuple[Array, Array]:
    """Scores and chances of a standard normal between ``edges``, which are at most 1 apart."""
    scores, weights = gauss(edges, 12)
    return scores, weights * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)


def _normal_weights(axis: Elements | Spline, mean: float, sd: float, above: float) -> Array:
    """The weights on the nodes that integrate a function over a normal law, from ``above`` on."""
    if not sd:
        return axis.interpolation(np.array([mean]))[0]
    edges = np.clip((axis.edges - mean) / sd, -_SCORES, _SCORES)
    cuts = np.union1d(np.arange(-_SCORES, _SCORES + 1.0), edges)
    scores, chances = _normal_panels(cuts)
    points = mean + sd * scores
    return (chances * (points > above)) @ axis.interpolation(points.clip(*axis.nodes[[0, -1]]))
