"""A test for a model: three engines that share its equations, and none of their numerics."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from . import api
from ._support.errors import AccuracyWarning, whole
from .highorder.solution import mean_value
from .model import Model
from .monotone.grid import Grid
from .montecarlo.simulation import simulate


@dataclasses.dataclass(frozen=True)
class Answer:
    """One engine's ``value`` at the start, the ``margin`` that it allows itself, and its hedge."""

    value: float
    margin: float
    hedge: float | None


@dataclasses.dataclass(frozen=True, repr=False)
class CrossCheck:
    """The answers of the three engines.

    Attributes
    ----------
    default, monotone, simulation
        Each has a ``value``, a ``margin`` and, but for the simulation, a ``hedge``.
    agree
        Whether the last two are within the sum of their own margin and the first one's, of it.
        It is about the values: the grid's hedge moves in steps of ``u_max / 20``.
    """

    default: Answer
    monotone: Answer
    simulation: Answer

    @property
    def agree(self) -> bool:
        ours, others = self.default, (self.monotone, self.simulation)
        return all(abs(a.value - ours.value) <= a.margin + ours.margin + 1e-12 for a in others)

    def __repr__(self) -> str:
        return f"CrossCheck(agree={self.agree})"


def cross_check(
    model: Model, *, equilibrium: bool = False, effort: int = 1, seed: int = 42
) -> CrossCheck:
    """Run the three engines on ``model``, and print their answers side by side.

    The value is the expected cost from the initial law. The margin of the default solver is its
    ``error``. The monotone scheme is extrapolated from two stretched grids, and its margin is half
    of what the finer one changed, or 1% if that is more. The simulation follows the default
    solver's hedge; its margin is four standard errors, and 0.5% for the bias of its step. If they
    disagree, there is an :class:`AccuracyWarning`. Agreement shows that the equations were solved,
    not that they are the ones meant.

    Parameters
    ----------
    model
        The problem, usually of a subclass.
    equilibrium
        Solve the mean field game, and so use the coupling, the aggregates and the scarcity.
    effort
        Multiplies the paths, the steps and each axis of the grids; 2 takes about ten times as long.
    seed
        For the simulation.
    """
    effort = whole("effort", effort, at_least=1)
    solver: Any = api.equilibrium if equilibrium else api.solve
    best = solver(model, tol=1e-3)
    value, start = mean_value(best), (model.x0, model.y0)
    default = Answer(value, best.error * abs(value), best.hedge(*start))

    years = max(model.horizon / 5, 1.0)
    sizes = np.array([math.ceil(12 * years), 100, 10]) * effort
    grids = (
        Grid.stretched(model, nt=t, nx=x, ny=y, nu=20 * effort) for t, x, y in (sizes, 2 * sizes)
    )
    coarse, fine = (solver(model, grid, **({"tol": 1e-3} if equilibrium else {})) for grid in grids)
    change = _initial_mean(fine) - _initial_mean(coarse)  # first order: as much again is left
    margin = max(abs(change) / 2, 0.01 * abs(value))
    monotone = Answer(_initial_mean(fine) + change, margin, fine.hedge(*start))

    cost = simulate(model, best, 20_000 * effort, seed, steps=math.ceil(200 * years) * effort).cost
    simulation = Answer(cost.mean, 4 * cost.se + 0.005 * abs(value), None)

    result = CrossCheck(default, monotone, simulation)
    print(f"{'engine':<17}{'value':>10}{'margin':>9}{'hedge':>7}")
    for name, answer in (
        ("default solver", default),
        ("monotone scheme", monotone),
        ("simulation", simulation),
    ):
        hedge = "" if answer.hedge is None else f"{answer.hedge:.2f}"
        print(f"{name:<17}{answer.value:#10.4g}{answer.margin:9.0e}{hedge:>7}".rstrip())
    if not result.agree:
        message = f"the engines disagree on {model} by more than their margins"
        warnings.warn(f"{message}; try effort={2 * effort}", AccuracyWarning, stacklevel=2)
    return result


def _initial_mean(solution: Any) -> float:
    """A grid's value at t = 0, averaged over the initial law."""
    model, (scores, weights) = solution.model, hermegauss(24)
    x = np.clip(model.x0 + model.x0_sd * scores, *solution.x_range)
    y = np.clip(model.y0 + model.y0_sd * scores, *solution.y_range)
    return float(weights @ solution.value(x[:, None], y) @ weights / weights.sum() ** 2)
