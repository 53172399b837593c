"""Run the parts of the paper's protocol that are too slow for the build, and store the results.

    python scripts/reproduce.py

They are the appendix scheme with every step halved, and the damped mean field loop from four
starting flows on the full grid. The chapter "Reproducing the paper" shows the table.
"""

import argparse
import csv
import warnings
from collections.abc import Iterator
from pathlib import Path

import catlib
from catlib import paper

TABLE = Path(__file__).parents[1] / "chapters" / "results" / "slow_runs.csv"


def halved_grid(model: catlib.Model) -> Iterator[tuple]:
    """Both published tables on 1000 x 800 x 300 x 200 intervals."""
    solved = catlib.solve(model, catlib.Grid.uniform(nt=1000, nx=800, ny=300, nu=200))
    for x in paper.X:
        for y in paper.Y:
            yield "halved grid", "value", x, y, f"{solved.value(x, y):.6g}"
            yield "halved grid", "hedge", x, y, f"{solved.hedge(x, y):.2f}"


def mean_field(model: catlib.Model) -> Iterator[tuple]:
    """The paper's loop on its grid, and the accelerated loop beside it."""
    for method in ("accelerated", "damped"):
        result = catlib.equilibrium(model, catlib.Grid.paper(), method=method)
        for y in paper.Y:
            yield method, "value", 1.0, y, f"{result.value(1.0, y):.6g}"
        for start, residuals in (result.starts or {"no hedge": result.residuals}).items():
            yield method, f"passes from {start}", "", "", len(residuals)
            yield method, f"residual from {start}", "", "", f"{residuals[-1]:.1e}"
        yield method, "exploitability", "", "", f"{result.exploitability:.0e}"
        if result.disagreement is not None:
            yield method, "disagreement", "", "", f"{result.disagreement:.0e}"
        del result


def main() -> None:
    """Run both parts and write the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=TABLE, help="the table to write")
    output = parser.parse_args().output
    warnings.filterwarnings("ignore", ".* of the jump variance", catlib.AccuracyWarning)
    rows = [*halved_grid(catlib.Model()), *mean_field(catlib.Model())]
    with output.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([("run", "quantity", "x", "y", "result"), *rows])
    print(f"Wrote {len(rows)} results to {output}")


if __name__ == "__main__":
    main()
