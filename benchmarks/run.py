"""Measure speed and memory, and store the table that the benchmarks page shows.

    python benchmarks/run.py

Run nothing else meanwhile. Ratios come from this one run; the times themselves are the machine's.
The cases on the hurricane table are left out unless CATLIB_DATA names the folder that holds it.
"""

import csv
import os
import platform
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from loky import get_reusable_executor
from quantecon.markov import backward_induction

import catlib
from catlib import Grid, Model
from catlib._support.memory import installed_memory
from catlib._support.threads import cores
from catlib.model.survey import Survey
from catlib.monotone.chain import Chain

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import closure  # noqa: E402
import rough  # noqa: E402
from general import EXPECTED, MARKETS, SINGLE, Base, X, Y, event_table  # noqa: E402
from outside import explicit_problem  # noqa: E402

MODEL = Model()
Rows = Iterator[tuple[str, Any, Any, Any]]  # case, seconds, megabytes, result
TASKS = {
    "solve": lambda: catlib.solve(MODEL),
    "solve, tol = 1e-2": lambda: catlib.solve(MODEL, tol=1e-2),
    "equilibrium": lambda: catlib.equilibrium(MODEL),
    "solve on the paper's grid": lambda: catlib.solve(MODEL, Grid.paper()),
    "equilibrium on the paper's grid": lambda: catlib.equilibrium(MODEL, Grid.paper()),
}


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The least time of three runs, or of one slow one, and the result."""
    times: list[float] = []
    while len(times) < 3 and max(times, default=0) < 5:
        result = None  # a grid's solution is large
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def warm_up() -> None:
    """Compile the monotone scheme, or load it from the cache."""
    catlib.equilibrium(MODEL, Grid.stretched(MODEL, nt=150, ny=18))


def one_task(name: str) -> None:
    """Print the time of a task and the peak memory of this process, which Linux reports."""
    if "grid" in name:
        warm_up()
    seconds, _ = timed(TASKS[name])
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    print(seconds, next((int(s.split()[1]) * 1024e-6 for s in lines if "VmHWM" in s), "nan"))


def tasks() -> Rows:
    """Common calls, each in its own process."""
    for name in TASKS:
        printed = subprocess.check_output([sys.executable, __file__, name], text=True)
        seconds, megabytes = map(float, printed.split())
        yield name, seconds, megabytes, None


def outside() -> Rows:
    """Our implicit steps against QuantEcon's explicit ones, on one chain."""
    grid = Grid.uniform(nx=160, ny=30, nu=20)
    seconds, solved = timed(lambda: catlib.solve(MODEL, grid))
    yield "catlib, 500 steps", seconds, None, solved.value(1, 0)
    problem, steps, terminal = explicit_problem(Chain(Survey(MODEL), grid))
    backward_induction(problem, 1, terminal)
    seconds, (rewards, _) = timed(lambda: backward_induction(problem, steps, terminal))
    yield f"QuantEcon, {steps} steps", seconds, None, -rewards[0].reshape(31, 161)[15, 80]


def growth() -> Rows:
    """Each axis of a uniform grid doubled in turn."""
    base = {"nt": 250, "nx": 200, "ny": 75, "nu": 50, "nz": 200}
    for axis in ("nothing", *base):
        sizes = {name: size * (2 if name == axis else 1) for name, size in base.items()}
        work = partial(catlib.solve, MODEL, Grid.uniform(**sizes))
        seconds = timed(work)[0]
        tracemalloc.start()
        work()
        yield axis, seconds, tracemalloc.get_traced_memory()[1] / 1e6, None
        tracemalloc.stop()


def accuracy() -> Rows:
    """The signed error in the value at the start, against time, for both solvers."""
    exact = catlib.solve(MODEL, tol=1e-6).value(1, 0)
    cases = {f"default, tol = {tol:g}": {"tol": tol} for tol in (1e-4, 1e-5)}
    shapes = [(25, 100, 18), (50, 200, 36), (200, 200, 144), (100, 400, 72), (400, 400, 288)]
    for nt, nx, ny in shapes:
        grid = Grid.stretched(MODEL, nt=nt, nx=nx, ny=ny, nu=40)
        cases[f"monotone, {nt} × {nx} × {ny} × 40"] = {"grid": grid}
    for name, options in cases.items():
        seconds, solved = timed(partial(catlib.solve, MODEL, **options))
        yield name, seconds, None, solved.value(1, 0) / exact - 1


def general() -> Rows:
    """The cases of the general model, and as the result their largest miss of the reference."""
    cases = [(catlib.solve, *case) for case in SINGLE.items()]
    for solver, name, model in cases + [(catlib.equilibrium, *case) for case in MARKETS.items()]:
        seconds, solved = timed(partial(solver, model))
        yield name, seconds, None, abs(solved.value(X, Y) / EXPECTED[name]["value"] - 1).max()
    for name, model in closure.CASES.items():
        seconds, solved = timed(partial(catlib.solve, model))
        yield (
            name,
            seconds,
            None,
            abs(solved.value(X, Y) / closure.EXPECTED[name]["value"] - 1).max(),
        )
    tables = {
        "3 events": ([0.1, 0.5, 2.0], [0.2, 0.05, 0.01]),
        "50,000 events": event_table(50_000),
    }
    for name, table in tables.items():
        yield name, timed(partial(catlib.solve, Base(family=table)))[0], None, None


def ruin() -> Rows:
    """The rough cases of the tests. Each name ends in the outcome; the result is the true error."""
    for name, (make, exact) in (rough.QUIET | rough.LOUD).items():
        if rough.is_absent(name):
            continue
        model = make()
        seconds, solved = timed(partial(_answer_or_none, model))
        if solved is None:
            yield f"{name}: error", seconds, None, None
        else:
            outcome = "warning" if solved.shortcoming else "quiet"
            yield f"{name}: {outcome}", seconds, None, abs(solved.value(model.x0, 0) / exact - 1)


def _answer_or_none(model: Model) -> Any:
    with warnings.catch_warnings(action="ignore"), suppress(catlib.ConvergenceError):
        return catlib.solve(model)


def simulation() -> Rows:
    """The paper's 100,000 paths against the normal variables that they need."""
    solved, rng, buffer = catlib.solve(MODEL), np.random.default_rng(0), np.empty(10**5)
    catlib.simulate(MODEL, solved, 10)
    yield "simulate", timed(lambda: catlib.simulate(MODEL, solved))[0], None, None
    seconds = timed(lambda: [rng.standard_normal(out=buffer) for _ in range(1000)])[0]
    yield "normals", seconds, None, None


def sweep() -> Rows:
    """Cases a second, with one worker and with two."""
    values = {"chi": np.geomspace(0.04, 1, 8), "lambda_j": np.linspace(0.1, 0.6, 6)}
    for workers in (1, 2):
        seconds, table = timed(partial(catlib.sweep, MODEL, values, workers=workers))
        yield f"{workers} workers", seconds, None, len(table) / seconds
    get_reusable_executor().shutdown()


def machine() -> Rows:
    """The hardware and the versions that matter."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((s.split(": ")[1] for s in lines if "model name" in s), platform.processor())
    hardware = f"{name}, {cores()} cores, {installed_memory() / 2**30:.0f} GiB"
    software = f"{platform.system()}, Python {platform.python_version()}, NumPy {np.__version__}"
    yield f"{hardware}, {software}", None, None, None


def main() -> None:
    """Run every study, and write the table."""
    warm_up()
    rows = [("study", "case", "seconds", "megabytes", "result")]
    for study in (machine, general, ruin, tasks, outside, growth, accuracy, simulation, sweep):
        for case, *numbers in study():
            rows.append((study.__name__, case, *("" if n is None else f"{n:.5g}" for n in numbers)))
            print("{:11}{:42}{:>10}{:>10}{:>12}".format(*rows[-1]), flush=True)
    with (ROOT / "chapters" / "results" / "benchmarks.csv").open("w", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


if __name__ == "__main__":
    os.environ["CATLIB_PROGRESS"] = "0"
    warnings.filterwarnings("ignore", ".* of the jump variance")
    one_task(sys.argv[1]) if sys.argv[1:] else main()
