"""Solve many models and collect the results in one table."""

import itertools
import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from ._support import workers as pool
from ._support.errors import AccuracyWarning, tolerance, warn_caller, whole
from ._support.progress import hidden, progress
from ._support.threads import cores
from .api import TOL
from .common.meanfield import Loop
from .experiments import cumulative_exposure, discounted_expenditure, initial_hedge, initial_value
from .highorder import solver
from .highorder.results import numerical_error
from .model import Model, ou
from .model.checks import trial_calls
from .model.equations import Equations
from .model.subclassing import check_field_names
from .model.survey import Survey

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]
#: Cases that share one solve, by their row in the table.
Group = dict[int, Model]

_MOST_CASES = 10**6


def sweep(
    model: Model,
    values: Mapping[str, Iterable[Any]],
    executor: Executor | None = None,
    *,
    equilibrium: bool = False,
    tol: float | None = None,
    workers: int | None = None,
) -> "pd.DataFrame":
    """Solve ``model`` at every combination of ``values``, with the default solver.

    The table has one row a case, the last field varying fastest. After the fields come:

    - ``value`` and ``hedge`` at the case's initial state, with the solver's ``error`` (relative)
      and ``hedge_error``;
    - ``expenditure``, discounted, and ``exposure``, the integral of A_2 over time, with their
      absolute errors ``expenditure_error`` and ``exposure_error``;
    - for an equilibrium, ``weak_moment`` at the horizon, ``iterations`` and ``exploitability``;
    - ``status``: ``"ok"``, ``"inaccurate"`` if ``tol`` was missed, or ``"failed"``, in which case
      the numbers are NaN; and ``message``, the reason. Cases that are not ok raise one warning;
    - for a model with a ruin level, ``ruin_probability`` at the horizon.

    A swept field that has one of these names keeps it, and the result is then called, for example,
    ``exposure_result``.

    If the model overrides no method, cases that differ only in weights that cannot move the hedge
    share one solve. A case that cannot be sent to a worker, or that means something else there, is
    solved in this process, with a warning.

    Parameters
    ----------
    model
        The fields that stay fixed.
    values
        For each field to vary, its values.
    executor
        Any ``concurrent.futures.Executor``, such as ``client.get_executor()`` of Dask. It is
        left running. By default there is one single-threaded process for each core.
    equilibrium
        Solve the mean field game, not the single insurer.
    tol
        As for :func:`solve`.
    workers
        The number of processes, if there is no ``executor``. With 1 the cases run in this one.
    """
    import pandas as pd

    cases = _cases(model, values)
    tol = tolerance(tol, TOL)
    if executor is not None and (workers is not None or not isinstance(executor, Executor)):
        raise ValueError(
            "executor must be a concurrent.futures.Executor (for Dask, client.get_executor()), "
            f"given without workers, not {executor!r} with workers = {workers}"
        )
    count = cores() if workers is None else whole("workers", workers, at_least=1)
    if count > 1 and executor is None and find_spec("loky") is None:
        if workers is not None:
            raise ValueError(f"workers = {workers} needs the package loky; leave it out")
        count = 1

    groups, rows = _grouped(model, cases, equilibrium)
    work = partial(_solve_group, coupled=equilibrium, tol=tol)
    fingerprint = partial(_fingerprint, coupled=equilibrium)
    with progress("sweep", len(cases), "case") as bar:
        bar.update(len(rows))
        for group, done in pool.run(work, fingerprint, groups, executor, count):
            rows |= _failures(group, done) if isinstance(done, Exception) else done
            bar.update(len(group))

    columns = ["value", "hedge", "error", "hedge_error"]
    columns += ["expenditure", "expenditure_error", "exposure", "exposure_error"]
    if equilibrium:
        columns += ["weak_moment", "iterations", "exploitability"]
    if model.ruin_level is not None or "ruin_level" in values:
        columns.append("ruin_probability")
    results = pd.DataFrame([rows[n] for n in sorted(rows)], columns=[*columns, "status", "message"])
    for status, kind in ("failed", UserWarning), ("inaccurate", AccuracyWarning):
        messages = results.message[results.status == status]
        if messages.size:
            warn_caller(
                f"{messages.size} of {len(cases)} cases have the status '{status}'; "
                f"the first is {cases[messages.index[0]]}: {messages.iloc[0]}",
                kind,
            )
    results = results.rename(columns={name: f"{name}_result" for name in values})
    return pd.concat([pd.DataFrame(cases), results], axis=1)


def _cases(model: Model, values: Mapping[str, Iterable[Any]]) -> list[Row]:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a catlib.Model, not {model!r}")
    if not isinstance(values, Mapping) or not values:
        raise ValueError(f"values must be a dict such as {{'chi': [0.05, 0.1]}}, not {values!r}")
    check_field_names(values, model)
    axes = []
    for name, axis in values.items():
        is_list = isinstance(axis, Iterable) and not isinstance(axis, str)
        axes.append(list(axis) if is_list else [])
        if not axes[-1]:
            raise ValueError(f"values[{name!r}] must be a list of one or more values, not {axis!r}")
    size = math.prod(map(len, axes))
    if size > _MOST_CASES:
        raise ValueError(f"values cross to {size:,} cases, and the limit is a million")
    return [dict(zip(values, case, strict=True)) for case in itertools.product(*axes)]


def _grouped(model: Model, cases: list[Row], coupled: bool) -> tuple[list[Group], dict[int, Row]]:
    """The cases in groups that share a solve, and the rows of those that are no valid model."""
    groups: dict[Any, Group] = {}
    failures: dict[int, Row] = {}
    harmless = solver.harmless_fields(coupled)
    for n, case in enumerate(cases):
        try:
            changed = model.replace(**case)
            shares = Equations(changed, coupled).shares_solves
        except Exception as error:  # a user's method may raise anything
            failures |= _failures([n], error)
            continue
        # A value may be unhashable, but the cases that share it hold the very same object.
        moving = tuple(id(value) for name, value in case.items() if name not in harmless)
        groups.setdefault(moving if shares else n, {})[n] = changed
    return list(groups.values()), failures


def _fingerprint(group: Group, coupled: bool) -> list[str]:
    """Some values of the methods. A worker imports a module afresh, and may have other globals."""
    model = next(iter(group.values()))
    try:
        equations = Equations(model, coupled)
        if equations.standard and equations.named_family:  # no code of the user's is involved
            return []
        # The same states in every process: to ten units from the start, and any usual mark.
        in_x, in_y, in_z, in_u = np.random.default_rng(0).random((4, 1000))
        x = model.x0 + equations.unit * np.sinh(6 * in_x - 3)
        y = model.y0 + in_y - 0.5
        z = equations.unit * 10 ** (4 * in_z - 3)
        u = model.u_max * in_u
        dates = np.linspace(0.0, model.horizon, 101)
        means = equations.typical_means
        found: list = [
            *trial_calls(equations, x, y, z, u).values(),
            equations.arrival_factor(dates),
            equations.jumps.moment(1, z.min()),
            equations.log_scarcity(means),
            # A cost takes one date at a time, and an income may be an integral: so fewer states.
            *(equations.running(t, x[:50], y[:50], u[:50], means) for t in dates),
            equations.net_income(y[:9], u[:9]),
        ]
    except Exception:  # the solve itself will report the fault
        return []
    return [f"{np.sum(values):.9g}" for values in found]  # the last digits vary by processor


def _solve_group(group: Group, coupled: bool, tol: float) -> dict[int, Row]:
    solved: Any
    try:
        # The smallest value has the largest relative error, so that solve bounds the others.
        model = min(group.values(), key=lambda m: float(ou.surge_value(m, m.y0, coupled=coupled)))
        survey = Survey(model, coupled)
        with hidden():
            if coupled:
                solved = solver.equilibrium([survey], [1.0], tol, Loop())[0]
            else:
                solved = solver.solve(survey, tol)
        return {
            n: _row(solved if case is model else solver.restart(solved, case), coupled)
            for n, case in group.items()
        }
    except Exception as error:  # a user's method may raise anything
        return _failures(group, error)


def _row(solved: Any, coupled: bool) -> Row:
    model = solved.model
    row = {
        "value": initial_value(solved),
        "hedge": initial_hedge(solved),
        "error": solved.error,
        "hedge_error": solved.hedge_error,
        "expenditure": discounted_expenditure(solved),
        "expenditure_error": numerical_error(discounted_expenditure, solved),
        "exposure": math.inf,
        "exposure_error": 0.0,
        "ruin_probability": solved.ruin_probability(model.horizon),
        "status": "inaccurate" if solved.shortcoming else "ok",
        "message": solved.shortcoming,
    }
    if math.isfinite(model.jumps.moment(2 * solved.survey.equations.loss_power)):
        row["exposure"] = cumulative_exposure(solved)
        row["exposure_error"] = numerical_error(cumulative_exposure, solved)
    if coupled:
        row["weak_moment"] = solved.weak_moment(model.horizon)
        row["iterations"] = solved.iterations
        row["exploitability"] = solved.exploitability
    return row


def _failures(rows: Iterable[int], error: Exception) -> dict[int, Row]:
    message = f"{type(error).__name__}: {error}"
    return dict.fromkeys(rows, {"status": "failed", "message": message})
