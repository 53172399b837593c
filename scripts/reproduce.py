"""Run the parts of the paper's protocol that are too slow or too large for the build.

    python scripts/reproduce.py [PART ...]

The results are stored in a table, which the chapter "Reproducing the paper" shows. Parts that are
not named keep their rows. All parts together take over an hour, nearly all of it for ``halved``
and ``damped``.
"""

import argparse
import csv
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import catlib
from catlib import paper

TABLE = Path(__file__).parents[1] / "chapters" / "results" / "slow_runs.csv"
HEADER = "run", "quantity", "x", "y", "result"
Rows = Iterator[tuple]


def twelve_states(run: str, solved: Any) -> Rows:
    """The value and the hedge at the states of the published hedge table."""
    for x in paper.X:
        for y in paper.Y:
            yield run, "value", x, y, f"{solved.value(x, y):.6g}"
            yield run, "hedge", x, y, f"{solved.hedge(x, y):.2f}"


def baseline(model: catlib.Model) -> Rows:
    """The benchmark and the paper's first calibration, on the paper's grid."""
    first = model.replace(chi=0.2, lambda_j=0.2, z_min=0.01, omega=2)
    for run, case in ("paper's grid", model), ("first calibration", first):
        yield from twelve_states(run, catlib.solve(case, catlib.Grid.paper()))


def coarse(model: catlib.Model) -> Rows:
    """The paper's grid with every step doubled."""
    grid = catlib.Grid.uniform(nt=250, nx=200, ny=75, nu=50)
    yield from twelve_states("doubled grid", catlib.solve(model, grid))


def domains(model: catlib.Model) -> Rows:
    """The paper's grid with nodes added beyond one edge at a time, and then what matters of it."""
    grid = catlib.Grid.paper()
    left = np.append(-np.geomspace(200, 1, 61)[:-1], grid.x)
    right = np.append(grid.x, np.geomspace(3, 30, 31)[1:])
    beyond = np.linspace(0.75, 1.5, 16)[1:]
    changes: dict[str, dict[str, Any]] = {
        "x_max 30": {"x": right},
        "y to 1.5": {"y": np.concatenate([-beyond[::-1], grid.y, beyond])},
        "z_max 200": {"z_max": 200},
        "x_min -200": {"x": left},
        "wide": {"x": left, "z_max": 200},
        "wide doubled": {"x": left[::2], "y": grid.y[::2], "nt": 250, "nu": 50, "z_max": 200},
    }
    for run, change in changes.items():
        yield from twelve_states(run, catlib.solve(model, dataclasses.replace(grid, **change)))


def halved(model: catlib.Model) -> Rows:
    """The paper's grid with every step halved."""
    grid = catlib.Grid.uniform(nt=1000, nx=800, ny=300, nu=200)
    yield from twelve_states("halved grid", catlib.solve(model, grid))


def game(model: catlib.Model) -> Rows:
    """The equilibrium on three nested grids, of which the paper's is the finest."""
    grids = {
        # 150 intervals in y do not divide by four, so this range is a little longer.
        "game, steps x4": catlib.Grid.uniform(nt=125, nx=100, ny=38, nu=25, y_range=(-0.75, 0.77)),
        "game, steps x2": catlib.Grid.uniform(nt=250, nx=200, ny=75, nu=50),
        "game": catlib.Grid.paper(),
    }
    for run, grid in grids.items():
        result = catlib.equilibrium(model, grid)
        yield from twelve_states(run, result)
        yield run, "final mean shortfall", "", "", f"{result.weak_moment(model.horizon):.4g}"
        yield run, "passes", "", "", result.iterations
        del result  # the next grid needs the memory


def damped(model: catlib.Model) -> Rows:
    """The paper's loop on its grid, from its four starting flows."""
    result = catlib.equilibrium(model, catlib.Grid.paper(), method="damped")
    for y in paper.Y:
        yield "damped", "value", 1.0, y, f"{result.value(1.0, y):.6g}"
    for start, residuals in result.starts.items():
        yield "damped", f"passes from {start}", "", "", len(residuals)
        yield "damped", f"residual from {start}", "", "", f"{residuals[-1]:.1e}"
    yield "damped", "exploitability", "", "", f"{result.exploitability:.0e}"
    yield "damped", "disagreement", "", "", f"{result.disagreement:.0e}"


PARTS: dict[str, Callable[[catlib.Model], Rows]] = {
    part.__name__: part for part in (baseline, coarse, domains, halved, game, damped)
}


def main() -> None:
    """Run the parts asked for, and write their rows into the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--output", type=Path, default=TABLE, help="the table to write")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"no part is called {unknown[0]!r}; choose from {', '.join(PARTS)}")

    warnings.filterwarnings("ignore", ".* of the jump variance", catlib.AccuracyWarning)
    rows = [row for name in arguments.parts or PARTS for row in PARTS[name](catlib.Model())]
    kept = []
    if arguments.parts and arguments.output.exists():
        with arguments.output.open(newline="") as file:
            runs = {row[0] for row in rows}
            kept = [row for row in list(csv.reader(file))[1:] if row[0] not in runs]
    with arguments.output.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([HEADER, *sorted([*kept, *rows], key=lambda row: row[0])])
    print(f"Wrote {len(rows)} results to {arguments.output}")


if __name__ == "__main__":
    main()
