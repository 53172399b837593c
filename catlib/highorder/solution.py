"""The results of the high-order solver, and how they are read between its nodes."""

import copy
import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, CubicSpline, make_interp_spline

from .. import ou
from ..arrays import Array, scalar_or_array, within
from ..errors import AccuracyWarning, real
from ..model import FIELDS, Model
from ..threads import serial_blas
from .layout import Window
from .scheme import Pass, Scheme

#: Fields that enter the surge value alone, and so cannot move the hedge.
PRICE_FIELDS = ("zeta", "m", "terminal_zeta", "gamma_d", "terminal_gamma_d")
#: Fields that move the hedge in an equilibrium only.
COUPLING_FIELDS = ("gamma_s", "terminal_gamma_s")
_START_FIELDS = ("x0", "y0", "x0_sd", "y0_sd")
_CHUNK = 4096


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
        are measured against that thousandth.
    hedge_error
        Estimated absolute error of the hedge, over the same states.
    """

    _coupled = False

    def __init__(self, scheme: Scheme, view: Window, solved: Pass) -> None:
        self.model, self.x_range, self.y_range = scheme.model, view.x, view.y
        self.error = self.hedge_error = math.inf
        self._scheme, self._pass = scheme, solved
        self._coarser: Any = None
        self._shortcoming = ""

    def __repr__(self) -> str:
        x, y = self.model.x0, self.model.y0
        return (
            f"{type(self).__name__} of {self.model}: V = {self.value(x, y):.5g} and hedge = "
            f"{self.hedge(x, y):.4f} at x = {x:g}, y = {y:g}; relative error {self.error:.0e}"
        )

    def value(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The least expected discounted cost from surplus x and log cost y at time t."""
        hedged = self._read(x, y, t, lambda w: w[..., None], lambda rows: rows[:, 0])
        surge = ou.surge_value(self.model, y, t, coupled=self._coupled)
        return scalar_or_array(np.maximum(hedged, 0.0) + surge)

    def hedge(self, x: ArrayLike, y: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """The optimal hedge at surplus x and log cost y at time t."""
        scheme = self._scheme
        return scalar_or_array(self._read(x, y, t, scheme.hamiltonian, scheme.controls.best))

    def weak_moment(self, t: ArrayLike) -> Any:
        """M_S(t): the mean of (x_crit - X)_+ among insurers who follow this hedge."""
        return self._mean_over_time(self.model.shortfall(self._scheme.x), t)

    def exposure(self, t: ArrayLike, p: float = 2) -> Any:
        """A_p(t): the mean rate at which the p-th powers of retained losses accrue."""
        moment = self.model.jumps.moment(real("p", p, above=0.0))
        if math.isinf(moment):
            raise ValueError(f"the exposure of order p = {p:g} is infinite for {self.model}")
        scale = np.exp(self._scheme.y)[:, None] * self.model.retention(self._hedges)
        return self._mean_over_time(moment * scale**p, t)

    def expenditure(self, t: ArrayLike) -> Any:
        """The mean rate of spending on the hedge at time t."""
        return self._mean_over_time(self.model.hedging_cost(self._hedges), t)

    def _announce(self) -> Self:
        """Warn, on behalf of the calling function, if the tolerance was missed."""
        if self._shortcoming:
            warnings.warn(self._shortcoming, AccuracyWarning, stacklevel=3)
        return self

    @cached_property
    def _in_time(self) -> BSpline:
        return make_interp_spline(self._scheme.times, self._pass.values, k=5)

    @cached_property
    def _laws(self) -> Array:
        with serial_blas():
            return self._scheme.forward(self._pass)

    @cached_property
    def _hedges(self) -> Array:
        """The hedge at every node and time; a step's first stage is at its later end."""
        start = self._pass.values[0]
        with serial_blas():
            table = self._scheme.hamiltonian(start).reshape(start.size, -1)
        first = self._scheme.controls.best(table)
        later = self._scheme.controls.hedge(self._pass.positions[:, 0])
        return np.vstack([first, later]).reshape(self._pass.values.shape)

    def _mean_over_time(self, field: Array, t: ArrayLike) -> Any:
        t = within("t", t, (0.0, self.model.horizon))
        means = (self._laws * field).sum(axis=(1, 2))
        return scalar_or_array(np.maximum(CubicSpline(self._scheme.times, means)(t), 0.0))

    def _read(
        self,
        x: ArrayLike,
        y: ArrayLike,
        t: ArrayLike,
        field_of: Callable[[Array], Array],
        finish: Callable[[Array], Array],
    ) -> Array:
        """Interpolate ``field_of(W)``, indexed [y, x, k], and reduce each point's k entries."""
        x = within("x", x, self.x_range, "solve again with a wider x_range=(low, high)")
        y = within("y", y, self.y_range, "solve again with a wider y_range=(low, high)")
        x, y, t = np.broadcast_arrays(x, y, within("t", t, (0.0, self.model.horizon)))
        out = np.empty(x.shape)
        flat_x, flat_y, order = x.ravel(), y.ravel(), np.argsort(t, axis=None, kind="stable")
        dates, starts = np.unique(t.ravel()[order], return_index=True)
        with serial_blas():
            for date, group in zip(dates, np.split(order, starts[1:]), strict=False):
                field = field_of(self._in_time(date)).transpose(1, 0, 2).copy()
                for part in np.array_split(group, 1 + group.size // _CHUNK):
                    out.flat[part] = finish(self._interpolate(field, flat_x[part], flat_y[part]))
        return out

    def _interpolate(self, field: Array, x: Array, y: Array) -> Array:
        (xs, i), (ys, j) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
        lines = self._scheme.mesh.interpolation(xs) @ field.reshape(len(field), -1)
        lines, across = lines.reshape(xs.size, *field.shape[1:]), self._scheme.y_interpolation(ys)
        if xs.size * ys.size <= 4 * x.size:  # the points form a table
            return (across @ lines)[i, j]
        return (across[j, None] @ lines[i])[:, 0]


class Equilibrium(Solution):
    """A mean field equilibrium of the unbounded model; its value includes the coupling.

    Attributes
    ----------
    iterations
        Best responses computed, over all levels of resolution.
    residuals
        For each of them, the largest change in M_S relative to its largest value.
    exploitability
        What one insurer would save by deviating, averaged over the initial law.
    """

    _coupled = True
    iterations: int = 0
    residuals: tuple[float, ...] = ()
    exploitability: float = math.nan

    def __repr__(self) -> str:
        return (
            f"{super().__repr__()}; {self.iterations} iterations, "
            f"exploitability {self.exploitability:.0e}"
        )


S = TypeVar("S", bound=Solution)


def restart(solution: S, model: Model) -> S:
    """The solution of ``model``, without solving, if it differs only in what cannot move the hedge.

    That is the weights on prices, and for a single insurer also the coupling and the initial law.
    """
    free = PRICE_FIELDS + (() if solution._coupled else COUPLING_FIELDS + _START_FIELDS)
    for name in FIELDS:
        if name not in free and getattr(model, name) != getattr(solution.model, name):
            raise ValueError(f"a change in {name} moves the hedge, so it needs a new solve")
    for name, ends in ("x0", solution.x_range), ("y0", solution.y_range):
        spread = np.array([-3, 3]) * getattr(model, f"{name}_sd")
        within(name, getattr(model, name) + spread, ends, "solve again")
    other = copy.copy(solution)
    other._scheme = copy.copy(solution._scheme)
    other.model = other._scheme.model = model
    if any(getattr(model, name) != getattr(solution.model, name) for name in _START_FIELDS):
        vars(other).pop("_laws", None)
    other._coarser = solution._coarser and restart(solution._coarser, model)
    return other


def mean_value(solution: Solution) -> float:
    """The value at t = 0, averaged over the initial law."""
    model, (v, w) = solution.model, np.polynomial.hermite_e.hermegauss(32)
    surge = ou.surge_value(model, model.y0 + model.y0_sd * v, coupled=solution._coupled)
    hedged = (solution._scheme.initial_weights() * solution._pass.values[0]).sum()
    return float(hedged + w @ surge / w.sum())


def numerical_error(statistic: Callable[..., Any], *solutions: Solution) -> Any:
    """How far ``statistic(*solutions)`` moves when each is replaced by its coarser level.

    Errors that two solutions share cancel here as they do in the statistic, so this is the right
    error bar for a small difference between large numbers.
    """
    coarser = (solution._coarser for solution in solutions)
    return abs(statistic(*solutions) - statistic(*coarser))
