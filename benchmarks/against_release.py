"""Time the same calls in this checkout and in a release, in turns, in fresh processes.

    python benchmarks/against_release.py [COMMIT ...]

The ratios guard against a loss of speed. They are printed, and not stored.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
RELEASES = "20a2c19", "ab09479", "f36e678"
#: For each task its set-up, which is not timed, the call, and how often a process repeats it.
TASKS = {
    "solve": ("", "solve(Model())", 10),
    "solve, tol = 1e-2": ("", "solve(Model(), tol=1e-2)", 10),
    "solve, tol = 1e-6": ("", "solve(Model(), tol=1e-6)", 1),
    "equilibrium": ("", "equilibrium(Model())", 4),
    "solve on the paper's grid": ("", "solve(Model(), Grid.paper())", 2),
    "simulate": ("best = solve(Model())", "simulate(best.model, best)", 3),
    "read a million rows": ("", "read_losses('losses.csv')", 2),
}
PROGRAM = """
import timeit, warnings
from catlib import Grid, Model, equilibrium, read_losses, simulate, solve
warnings.simplefilter("ignore")
{}
print(min(timeit.repeat(lambda: {}, number=1, repeat={})))
"""


def compare(release: str, turns: int = 2) -> Iterator[tuple[str, float, float]]:
    """For each task, the least seconds now and in the release."""
    command = ["git", "-C", str(ROOT), "archive", release, "catlib"]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        sys.exit(f"The comparison needs a clone with the commit {release}: git fetch --unshallow")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "release")
        _write_losses(folder / "losses.csv")
        for task, parts in TASKS.items():
            seconds = [
                [
                    _time(PROGRAM.format(*parts), library, folder)
                    for library in (ROOT, folder / "release")
                ]
                for _ in range(turns)
            ]
            now, before = np.min(seconds, axis=0)
            yield task, float(now), float(before)


def _time(program: str, library: Path, folder: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(library)}
    return float(
        subprocess.check_output([sys.executable, "-c", program], cwd=folder, env=environment)
    )


def _write_losses(path: Path) -> None:
    rng = np.random.default_rng(0)
    dates = np.datetime64("1980-01-01") + rng.integers(16_000, size=10**6)
    lines = (f"{d},{z:.2f}\n" for d, z in zip(dates, 1 + rng.pareto(1.7, dates.size), strict=True))
    path.write_text("date,loss\n" + "".join(lines))


if __name__ == "__main__":
    os.environ["CATLIB_PROGRESS"] = "0"
    for commit in sys.argv[1:] or RELEASES:
        for task, now, before in compare(commit):
            print(
                f"{task:28}{now:8.3f} s, {before / now:5.2f} times as fast as {commit}", flush=True
            )
