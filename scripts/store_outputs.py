"""Run notebooks without a front end and store their outputs, which nbval then holds them to.

    python scripts/store_outputs.py [--into FOLDER] [NOTEBOOK ...]

A notebook saved from JupyterLab holds live widgets in place of the frames that the tests expect.

To start a kernel and import SciPy and Matplotlib takes as long as a short chapter. So each core has
one kernel, which runs notebook after notebook and forgets in between. nbval gives every notebook a
kernel of its own, and so would notice an output that depends on the notebook before.
"""

import argparse
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat.v4 import new_code_cell, new_notebook

from catlib._support.memory import installed_memory
from catlib._support.threads import cores

CHAPTERS = Path(__file__).parents[1] / "chapters"
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}
LANGUAGE = {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"}
#: These start first, so that no core is left idle at the end.
SLOWEST = "findings", "reproducing", "capital", "market", "surge", "montecarlo", "own_model", "tail"
BYTES_PER_KERNEL = 1.5e9
SECONDS_PER_CELL = 600

#: Run before each notebook. It drops all variables, and what a notebook may have changed in catlib,
#: in the filters on warnings and in the style of figures.
FORGET = """
import os, sys, warnings
import matplotlib

os.chdir({folder!r})
for name in [name for name in sys.modules if name.partition(".")[0] == "catlib"]:
    del sys.modules[name]
first_filters = vars(get_ipython()).setdefault("first_filters", warnings.filters.copy())
warnings.resetwarnings()
warnings.filters.extend(first_filters)
matplotlib.rc_file_defaults()
get_ipython().reset()
"""


def store(client: NotebookClient, path: Path, into: Path | None) -> None:
    """Execute one notebook in the ``client``'s kernel, keeping no details of this installation."""
    forget = new_code_cell(FORGET.format(folder=str(path.resolve().parent)))
    notebook = nbformat.read(path, as_version=4)
    for each in new_notebook(cells=[forget]), notebook:
        client.nb = each
        client.execute(cleanup_kc=False)
    notebook.metadata = {"kernelspec": KERNEL, "language_info": LANGUAGE}
    nbformat.write(notebook, (into or path.parent) / path.name)


def store_in_turn(waiting: Iterator[Path], into: Path | None, threads: int) -> list[str]:
    """Execute notebooks while any are ``waiting``. Return the names of those that failed."""
    client = NotebookClient(
        new_notebook(), record_timing=False, coalesce_streams=True, timeout=SECONDS_PER_CELL
    )
    with client.setup_kernel(env=os.environ | {"CATLIB_THREADS": str(threads)}):
        for path in waiting:
            start = time.perf_counter()
            try:
                store(client, path, into)
            except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
                print(f"{path.name}: FAILED\n{error}\n", end="", flush=True)
                break
            print(f"{path.name}: {time.perf_counter() - start:.0f} s\n", end="", flush=True)
        else:
            return []
    # That kernel may be dead or busy, so the others get a new one.
    return [path.name, *store_in_turn(waiting, into, threads)]


def store_all(paths: list[Path], into: Path | None) -> list[str]:
    """Execute notebooks side by side, sharing the cores. Return the names of those that failed."""
    paths = sorted(paths, key=lambda path: (*SLOWEST, path.stem).index(path.stem))
    kernels = max(1, min(len(paths), cores(), int(installed_memory() / BYTES_PER_KERNEL)))
    threads = cores() // kernels
    print(f"Running {len(paths)} notebooks, {kernels} at a time", flush=True)
    waiting = iter(paths)
    with ThreadPoolExecutor(kernels) as pool:
        runs = [pool.submit(store_in_turn, waiting, into, threads) for _ in range(kernels)]
        try:
            return [name for run in runs for name in run.result()]
        finally:
            paths.clear()  # after an interrupt, no further notebook begins


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, every chapter")
    parser.add_argument("--into", type=Path, help="write copies here, and leave the notebooks")
    options = parser.parse_args()
    if failed := store_all(options.notebooks or sorted(CHAPTERS.glob("*.ipynb")), options.into):
        sys.exit(f"Failed: {', '.join(failed)}")
