"""Solve many models and collect the results in one table."""

import itertools
import math
import signal
import warnings
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor, Future, as_completed
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ._support.errors import AccuracyWarning, tolerance, whole
from ._support.progress import hidden, progress
from ._support.threads import cores
from .experiments import cumulative_exposure, discounted_expenditure, initial_hedge, initial_value
from .highorder import game, refinement
from .highorder.sharing import harmless_fields, moving_field
from .highorder.solution import numerical_error, restart
from .highorder.window import window
from .model.equations import Equations
from .model.model import Model, check_field_names
from .model.ou import surge_value

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]

_ONE_THREAD = dict.fromkeys(
    ["CATLIB_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
    + ["BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"],  # the last is Apple's Accelerate
    "1",
)
_STATISTICS = {"expenditure": discounted_expenditure, "exposure": cumulative_exposure}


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
      the numbers are NaN; and ``message``, the reason. Cases that are not ok raise one warning.

    Cases that differ only in weights that cannot move the hedge share one solve.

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

    cases, tol = _cases(model, values), tolerance(tol, 1e-4)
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

    rows: dict[int, Row] = {}
    groups: dict[tuple, list[dict[int, Model]]] = {}
    moving = [name for name in values if name not in harmless_fields(equilibrium)]
    for n, case in enumerate(cases):
        try:
            changed = model.replace(**case)
            Equations(changed, equilibrium).check()
            # Cases that agree in the other fields share a solve, unless a subclass prevents it.
            alike = groups.setdefault(tuple(id(case[name]) for name in moving), [])
            firsts = (next(iter(group.values())) for group in alike)
            same = [not moving_field(first, changed, equilibrium) for first in firsts]
        except Exception as error:  # a user's method may raise anything
            rows[n] = _failure(error)
            continue
        if any(same):
            alike[same.index(True)][n] = changed
        else:
            alike.append({n: changed})

    with progress("sweep", len(cases), "case") as bar:
        bar.update(len(rows))
        for done in _run(
            list(itertools.chain(*groups.values())), equilibrium, tol, executor, count
        ):
            rows |= done
            bar.update(len(done))

    results = ["value", "hedge", "error", "hedge_error"]
    results += [name + end for name in _STATISTICS for end in ("", "_error")]
    results += ["weak_moment", "iterations", "exploitability"] if equilibrium else []
    records = [case | rows[n] for n, case in enumerate(cases)]
    table = pd.DataFrame(records, columns=[*values, *results, "status", "message"])
    for status, kind in ("failed", UserWarning), ("inaccurate", AccuracyWarning):
        if found := [n for n in range(len(cases)) if rows[n]["status"] == status]:
            first = f"the first is {cases[found[0]]}: {rows[found[0]]['message']}"
            message = f"{len(found)} of {len(cases)} cases have the status '{status}'; {first}"
            warnings.warn(message, kind, stacklevel=2)
    return table


def _cases(model: Model, values: Mapping[str, Iterable[Any]]) -> list[Row]:
    if not isinstance(model, Model):
        raise ValueError(f"model must be a catlib.Model, not {model!r}")
    if not isinstance(values, Mapping) or not values:
        raise ValueError(f"values must be a dict such as {{'chi': [0.05, 0.1]}}, not {values!r}")
    check_field_names(values, model)
    axes = []
    for name, axis in values.items():
        axes.append(list(axis) if isinstance(axis, Iterable) and not isinstance(axis, str) else [])
        if not axes[-1]:
            raise ValueError(f"values[{name!r}] must be a list of one or more values, not {axis!r}")
    if (size := math.prod(map(len, axes))) > 10**6:
        raise ValueError(f"values cross to {size:,} cases, and the limit is a million")
    return [dict(zip(values, case, strict=True)) for case in itertools.product(*axes)]


def _run(
    groups: list[dict[int, Model]],
    coupled: bool,
    tol: float,
    executor: Executor | None,
    workers: int,
) -> Iterator[dict[int, Row]]:
    """The rows of each group, as they finish."""
    if executor is None and min(workers, len(groups)) <= 1:
        yield from (_solve_group(group, coupled, tol) for group in groups)
        return
    if executor is None:
        # Unlike the standard pool, loky needs no __main__ guard and can send a notebook's lambdas.
        from loky import get_reusable_executor

        executor = get_reusable_executor(
            min(workers, len(groups)), env=_ONE_THREAD, initializer=_ignore_interrupts
        )
    pending: dict[Future, dict[int, Model]] = {}
    try:
        for group in groups:
            try:
                pending[executor.submit(_solve_group, group, coupled, tol)] = group
            except Exception as error:
                yield dict.fromkeys(group, _failure(error))
        for future in as_completed(pending):
            try:
                yield future.result()
            except Exception as error:  # the model could not be sent, or its worker died
                yield dict.fromkeys(pending[future], _failure(error))
    finally:
        for future in pending:
            future.cancel()


def _ignore_interrupts() -> None:
    """An interrupt is for the calling process, which then cancels the cases that are waiting."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _solve_group(group: dict[int, Model], coupled: bool, tol: float) -> dict[int, Row]:
    try:
        # The smallest value has the largest relative error, so that solve bounds the others.
        model = min(group.values(), key=lambda m: float(surge_value(m, m.y0, coupled=coupled)))
        equations = Equations(model, coupled)
        view = window(equations)
        with hidden():
            solved = (
                game.equilibrium([(equations, view)], [1.0], tol)[0]
                if coupled
                else refinement.solve(equations, view, tol)
            )
        return {n: _row(restart(solved, case), coupled) for n, case in group.items()}
    except Exception as error:  # a user's method may raise anything
        return dict.fromkeys(group, _failure(error))


def _row(solved: Any, coupled: bool) -> Row:
    model = solved.model
    row = {
        "value": initial_value(solved),
        "hedge": initial_hedge(solved),
        "error": solved.error,
        "hedge_error": solved.hedge_error,
        "status": "inaccurate" if solved.shortcoming else "ok",
        "message": solved.shortcoming,
    }
    for name, statistic in _STATISTICS.items():
        if name == "exposure" and math.isinf(model.jumps.moment(2 * Equations(model).loss_power)):
            row |= {name: math.inf, f"{name}_error": 0.0}
        else:
            row |= {name: statistic(solved), f"{name}_error": numerical_error(statistic, solved)}
    if coupled:
        row["weak_moment"] = solved.weak_moment(model.horizon)
        row |= {"iterations": solved.iterations, "exploitability": solved.exploitability}
    return row


def _failure(error: Exception) -> Row:
    return {"status": "failed", "message": f"{type(error).__name__}: {error}"}
