"""Run notebooks without a front end and store their outputs, which nbval then holds them to.

    python scripts/store_outputs.py [--into FOLDER] [NOTEBOOK ...]

A notebook saved from JupyterLab holds live widgets in place of the frames that the tests expect.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

from catlib._support.memory import installed_memory
from catlib._support.threads import cores

CHAPTERS = Path(__file__).parents[1] / "chapters"
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
#: These start first, so that no core is left idle at the end.
SLOWEST = "reproducing", "market", "shocks", "capital", "surge", "montecarlo", "industry", "tail"
BYTES_PER_KERNEL, SECONDS_PER_CELL = 1.5e9, 600


def store(path: Path, into: Path | None, environment: dict[str, str]) -> float:
    """Execute one notebook, keeping no details of this installation. Return the seconds taken."""
    start, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
    NotebookClient(
        notebook,
        record_timing=False,
        coalesce_streams=True,
        timeout=SECONDS_PER_CELL,
        resources={"metadata": {"path": path.parent}},
    ).execute(env=environment)
    language = {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"}
    notebook.metadata = {"kernelspec": KERNEL, "language_info": language}
    nbformat.write(notebook, (into or path.parent) / path.name)
    return time.perf_counter() - start


def store_all(paths: list[Path], into: Path | None) -> list[str]:
    """Execute notebooks side by side, sharing the cores. Return the names of those that failed."""
    paths = sorted(paths, key=lambda path: (*SLOWEST, path.stem).index(path.stem))
    kernels = max(1, min(len(paths), cores(), int(installed_memory() / BYTES_PER_KERNEL)))
    environment = os.environ | {"CATLIB_THREADS": str(cores() // kernels)}
    print(f"Running {len(paths)} notebooks, {kernels} at a time", flush=True)
    pool, failed = ThreadPoolExecutor(kernels), []
    try:
        runs = {pool.submit(store, path, into, environment): path.name for path in paths}
        for done, run in enumerate(as_completed(runs), 1):
            try:
                outcome = f"{run.result():.0f} s"
            except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
                outcome = f"FAILED\n{error}"
                failed.append(runs[run])
            print(f"[{done}/{len(paths)}] {runs[run]}: {outcome}", flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, every chapter")
    parser.add_argument("--into", type=Path, help="write copies here, and leave the notebooks")
    options = parser.parse_args()
    if failed := store_all(options.notebooks or sorted(CHAPTERS.glob("*.ipynb")), options.into):
        sys.exit(f"Failed: {', '.join(failed)}")
