"""Run notebooks without a front end and store their outputs, which nbval then holds them to.

    python scripts/store_outputs.py [NOTEBOOK ...]

A notebook saved from JupyterLab holds live widgets in place of the frames that the tests expect.
"""

import argparse
import base64
import re
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

CHAPTERS = Path(__file__).parents[1] / "chapters"
KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}


def store(path: Path) -> None:
    """Execute one notebook in place, keeping no timings or details of this installation."""
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": path.parent}}
    NotebookClient(
        notebook, record_timing=False, coalesce_streams=True, resources=resources
    ).execute()
    language = {"name": "python", "pygments_lexer": "ipython3", "file_extension": ".py"}
    notebook.metadata = {"kernelspec": KERNEL, "language_info": language}
    nbformat.write(notebook, path)
    if path.stem == "intro":  # its first panel is also the README's figure
        image = re.findall(r"base64,([\w+/=]+)", nbformat.writes(notebook))[0]
        (CHAPTERS.parent / "_static" / "hedge.png").write_bytes(base64.b64decode(image))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, every chapter")
    for path in parser.parse_args().notebooks or sorted(CHAPTERS.glob("*.ipynb")):
        start = time.perf_counter()
        store(path)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
