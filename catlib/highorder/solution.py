"""The results of the high-order solver, and how they are read between its nodes."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._support.arrays import Array, scalar_or_array, within
from .._support.errors import real, warn_caller
from .._support.threads import serial_blas
from ..common.industry import Industry, named
from ..model import ou
from ..model.equations import Equations
from ..model.model import Means, Model, overrides
from .crowd import Crowd, exchange_dates
from .elements import lagrange
from .reading import Reader
from .scheme import Pass, Scheme, normal_weights
from .sharing import START_FIELDS, moving_field

_CHUNK = 4096
_DATES_IN_STENCIL = 6


class Solution:
    """The value and the optimal hedge of the unbounded model.

    Attributes
    ----------
    model
        The model that was solved.
    x_range, y_range
        Where the solution may be read. Outside, it raises.
    error
        Estimated relative error of the value: the largest over those ranges and the first nine
        tenths of the horizon. Values below a thousandth of the value just under ``x_crit``
        are measured against that thousandth; values that change sign, against their usual size.
    hedge_error
        Estimated absolute error of the hedge, over the same states, except right beside a
        surplus at which the hedge jumps.
    shortcoming
        Why the tolerance was missed; empty if it was met.
    """

    def __init__(self, scheme: Scheme, solved: Pass) -> None:
        self.model, self.x_range, self.y_range = (
            scheme.equations.model,
            scheme.view.x,
            scheme.view.y,
        )
        self.error = self.hedge_error = math.inf
        self.shortcoming = ""
        self._scheme, self._pass = scheme, solved
        self._coarser: Any = None

    def __repr__(self) -> str:
        x, y = self.model.x0, self.model.y0
        return (
            f"{type(self).__name__} of {self.model}: V = {self.value(x, y):.5g} and hedge = "
            f"{self.hedge(x, y):.4f} at x = {x:g}, y = {y:g}; relative error {self.error:.0e}"
        )

    def value(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The least expected discounted cost from surplus x and log cost y at time t."""
        hedged = self._read(x, y, t, lambda w, _: w, Reader.values)
        return scalar_or_array(np.maximum(hedged, self._least) + self._closed_form(y, t))

    def hedge(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The optimal hedge at surplus x and log cost y at time t."""
        smooth = isinstance(self.model.family, str) and not {"loss", "jumps"} & overrides(
            self.model
        )
        best = partial(Reader.hedges, controls=self._scheme.controls, smooth=smooth)
        return scalar_or_array(self._read(x, y, t, self._table, best))

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean at time t of ``model.aggregates(...)[name]`` among insurers with this hedge."""
        return named(self._aggregates, name)(t)

    def weak_moment(self, t: ArrayLike) -> Any:
        """M_S(t): the mean of (x_crit - X)_+ among insurers who follow this hedge."""
        return expected(self, lambda x, y, u: self.model.shortfall(x), t)

    def exposure(self, t: ArrayLike, p: float = 2) -> Any:
        """A_p(t): the mean rate at which the p-th powers of retained losses accrue."""
        scheme, equations = self._scheme, self._scheme.equations
        order = real("p", p, above=0.0) * equations.loss_power
        if math.isinf(equations.jumps.moment(max(order, 1e-6))):
            raise ValueError(f"the exposure of order p = {p:g} is infinite for {self.model}")
        z, rates = equations.jumps.rule(scheme.plan.loss_step / 2, order, scheme.view.bends_z)
        shifts = [equations.log_scarcity(self._means(date)) for date in scheme.times]
        y, u = scheme.plan.y.nodes[:, None, None], scheme.controls.values[:, None]
        accruing = {s: (equations.loss(y + s, z, u) + 0 * y * u) ** p @ rates for s in set(shifts)}
        table = np.array([accruing[shift] for shift in shifts])
        return self._mean_over_time(self._under_policy(table[:, :, None]), t)

    def expenditure(self, t: ArrayLike) -> Any:
        """The mean rate of spending on the hedge at time t."""
        return expected(self, lambda x, y, u: self.model.hedging_cost(u), t)

    def _means(self, t: float) -> Means | None:
        return self._pass.crowd(np.array([t]))[0] if self._pass.crowd else None

    def _closed_form(self, y: ArrayLike, t: ArrayLike) -> Any:
        if not self._scheme.view.closed_form:
            return 0.0
        crowd = self._pass.crowd and partial(self._pass.crowd.mean, "surge")
        return ou.surge_value(self.model, y, t, coupled=crowd or False)

    def _table(self, w: Array, t: float) -> Array:
        hamiltonian = self._scheme.hamiltonian
        return hamiltonian.table(
            w, hamiltonian.terms(t, self._means(t) if hamiltonian.varying else None)
        )

    @cached_property
    def _least(self) -> float:
        """A value is not let fall below 0 by its error, unless a cost is negative."""
        return 0.0 if self._pass.non_negative else -math.inf

    @cached_property
    def _initial(self) -> Array:
        """The weights that average a function over the initial law."""
        model, plan = self.model, self._scheme.plan
        in_y = normal_weights(plan.y, model.y0, model.y0_sd)
        return np.outer(in_y, normal_weights(plan.x, model.x0, model.x0_sd))

    @cached_property
    def _laws(self) -> Array:
        with serial_blas():
            return self._scheme.forward(self._pass, self._initial)

    @cached_property
    def _positions(self) -> Array:
        """The policy at every node and time; a step's first stage is at its later end."""
        start = self._pass.values[0]
        with serial_blas():
            table = self._table(start, 0.0).reshape(start.size, -1)
        first = self._scheme.controls.minimise(table)[1]
        return np.vstack([first, self._pass.positions[:, 0]]).reshape(self._pass.values.shape)

    @cached_property
    def _aggregates(self) -> dict[str, Callable[[ArrayLike], Any]]:
        """The mean of each aggregate, as a function of time."""
        model, (x, y, u) = self.model, self._scheme.hamiltonian.states
        equations, means = Equations(model), dict[str, Callable[[ArrayLike], Any]]()
        for name, values in equations.aggregates(x, y, u).items():
            if not equations.price_jumps.any() and np.allclose(
                values, ou.surge(model, y), 1e-12, 0
            ):
                means[name] = partial(_surge_mean, model)
            else:
                field = self._under_policy(self._scheme.hamiltonian.on_nodes(values))
                means[name] = partial(self._mean_over_time, field)
        return means

    def _under_policy(self, table: Array) -> Array:
        """What the policy picks from a table over [t, y, x, u], which may lack any axis."""
        if table.shape[-1] == 1:
            return table[..., 0]
        return self._scheme.controls.interpolate(table, self._positions)

    def _mean_over_time(self, field: Array, t: ArrayLike) -> Any:
        t = within("t", t, (0.0, self.model.horizon))
        means = Crowd(self._scheme.times, {"": (self._laws * field).sum(axis=(1, 2))}).mean("", t)
        return scalar_or_array(np.maximum(means, 0.0) if field.min() >= 0 else means)

    def _at(self, t: float) -> Array:
        """W at time t, from the nearest dates on the same side of any bend in time."""
        times, bends = self._scheme.times, self._scheme.view.bends_t
        stretch = (times.size - 1) // (bends.size + 1)
        begin = stretch * int(np.searchsorted(bends, t))
        first = int(np.searchsorted(times, t)) - _DATES_IN_STENCIL // 2
        first = min(max(first, begin), begin + stretch + 1 - _DATES_IN_STENCIL)
        near = slice(first, first + _DATES_IN_STENCIL)
        # A kink spreads like the root of the time to go, so W is smoother as a function of that.
        roots = np.sqrt(np.maximum(times[begin + stretch] - np.append(times[near], t), 0.0))
        return np.einsum("t,tyx->yx", lagrange(roots[:-1], roots[-1]), self._pass.values[near])

    def _read(
        self,
        x: ArrayLike,
        y: ArrayLike,
        t: ArrayLike,
        field_of: Callable[[Array, float], Array],
        finish: Callable[[Reader, Array], Array],
    ) -> Array:
        """Read ``field_of(W, t)`` by ``finish``, a date at a time."""
        x = within("x", x, self.x_range, "solve again with a wider x_range=(low, high)")
        y = within("y", y, self.y_range, "solve again with a wider y_range=(low, high)")
        x, y, t = np.broadcast_arrays(x, y, within("t", t, (0.0, self.model.horizon)))
        out = np.empty(x.shape)
        states, order = (x + 1j * y).ravel(), np.argsort(t, axis=None, kind="stable")
        dates, starts = np.unique(t.ravel()[order], return_index=True)
        known = None
        with serial_blas():
            for date, group in zip(dates, np.split(order, starts[1:]), strict=False):
                field = field_of(self._at(date), date)
                for part in np.array_split(group, 1 + group.size // _CHUNK):
                    if known is None or not np.array_equal(known, states[part]):
                        known = states[part]
                        reader = Reader(self._scheme.plan, known.real, known.imag)
                    out.flat[part] = finish(reader, field)
        return out


class Equilibrium(Solution):
    """A mean field equilibrium of the unbounded model; its value includes the coupling.

    Attributes
    ----------
    iterations
        Best responses computed, over all levels of resolution.
    residuals
        For each of them, the largest change in a mean, relative to that mean's largest value.
    """

    iterations: int = 0
    residuals: tuple[float, ...] = ()
    _industry: tuple[tuple[float, Solution], ...] = ()

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}; {self.iterations} iterations, "
            f"exploitability {self.exploitability:.0e}"
        )

    def mean(self, name: str, t: ArrayLike) -> Any:
        """The mean at time t of ``model.aggregates(...)[name]``, over the whole industry."""
        return sum(share * Solution.mean(kind, name, t) for share, kind in self._industry)

    @cached_property
    def exploitability(self) -> float:
        """What one insurer would save by deviating, averaged over the initial law."""
        scheme, dates = self._scheme, exchange_dates(self.model)
        crowd = Crowd(dates, {name: self.mean(name, dates) for name in self._aggregates})
        with serial_blas():
            saving = scheme.backward(crowd, self._pass).values[0] - scheme.backward(crowd).values[0]
        return abs(float((self._initial * saving).sum()))


S = TypeVar("S", bound=Solution)


def _surge_mean(model: Model, t: ArrayLike) -> Any:
    return scalar_or_array(ou.surge_moment(model, within("t", t, (0.0, model.horizon))))


def form_industry(types: Sequence[Equilibrium], shares: Sequence[float]) -> None:
    """Tell each type of insurer about the others."""
    for kind in types:
        kind._industry = tuple(zip(shares, map(copy.copy, types), strict=True))


def link(finer: S, coarser: S) -> None:
    """Keep ``coarser`` with ``finer``, as the measure of its errors."""
    finer._coarser = copy.copy(coarser)
    finer._coarser._coarser = None


def is_stable(solution: Solution) -> bool:
    """Whether the time step of ``solution`` damps errors."""
    return solution._scheme.is_stable(solution._pass)


def announce(solution: S) -> S:
    """Warn if the tolerance was missed."""
    if solution.shortcoming:
        warn_caller(solution.shortcoming)
    return solution


def restart(solution: S, model: Model) -> S:
    """The solution of ``model``, without solving, if it differs only in what cannot move the hedge.

    That is the weights on prices, and for a single insurer also the coupling and the initial law.
    """
    if name := moving_field(solution.model, model, isinstance(solution, Equilibrium)):
        raise ValueError(f"a change in {name} moves the hedge, so it needs a new solve")
    for name, ends in ("x0", solution.x_range), ("y0", solution.y_range):
        spread = np.array([-3, 3]) * getattr(model, f"{name}_sd")
        within(name, getattr(model, name) + spread, ends, "solve again")
    other = copy.copy(solution)
    other.model, other._coarser = model, solution._coarser and restart(solution._coarser, model)
    if any(getattr(model, name) != getattr(solution.model, name) for name in START_FIELDS):
        for cached in "_initial", "_laws", "_aggregates":
            vars(other).pop(cached, None)
    return other


def mean_value(solution: Solution) -> float:
    """The value at t = 0, averaged over the initial law."""
    model, (v, w) = solution.model, np.polynomial.hermite_e.hermegauss(32)
    surge = solution._closed_form(model.y0 + model.y0_sd * v, 0.0)
    return float((solution._initial * solution._pass.values[0]).sum() + np.sum(w * surge) / w.sum())


def expected(solution: Solution, function: Callable[..., Any], t: ArrayLike) -> Any:
    """The mean of ``function(x, y, u)`` at time t, among insurers who follow ``solution``.

    It is as accurate as the solution if the function bends only where the model does.
    """
    hamiltonian = solution._scheme.hamiltonian
    field = hamiltonian.on_nodes(np.asarray(function(*hamiltonian.states), dtype=float))
    return solution._mean_over_time(solution._under_policy(field), t)


def numerical_error(statistic: Callable[..., Any], *solutions: Any) -> Any:
    """How far ``statistic(*solutions)`` moves when each is replaced by its coarser level.

    Errors that two solutions share cancel here as they do in the statistic, so this is the right
    error bar for a small difference between large numbers. An industry counts as a solution.
    """

    def coarser(result: Any) -> Any:
        if isinstance(result, Industry):
            return Industry([coarser(kind) for kind in result], result.shares)
        if not isinstance(result, Solution):
            raise ValueError(f"only the default solver's results have an error, not {result!r}")
        return result._coarser

    return abs(statistic(*solutions) - statistic(*map(coarser, solutions)))
