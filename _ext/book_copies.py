"""Copies of a chapter that run outside a checkout: one to download, and one for JupyterLite."""

import ast
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import nbformat
from book_plain import Plain
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

RESULTS = Path(__file__).parents[1] / "chapters" / "results"
METHOD_CHAPTERS = "ou", "jumps", "hjb", "howard", "meanfield"
#: The chapters that are small enough for a browser, and are tested there.
FOR_THE_BROWSER = *METHOD_CHAPTERS, "own_model", "explorer", "data", "report"
#: What comes with ``catlib[notebooks]``, by the name that imports it.
PROVIDED = {"catlib", "IPython", "ipywidgets", "matplotlib", "numpy", "pandas", "scipy"}
FOLDED = {"hide-input", "remove-input", "hide-cell", "remove-cell"}


def for_download(path: Path, plain: Plain, wheel: str) -> NotebookNode:
    """The chapter with its outputs, after a cell that says what to install."""
    notebook = _portable(path, plain)
    packages = " ".join([f'"{wheel}[notebooks]"', *_other_imports(notebook)])
    note = (
        f"**Before you run this notebook**, save the library, `{wheel}`, from the download menu of "
        f"the page that it came from. Install it with Python 3.11 or later:\n\n"
        f"```sh\npip install {packages}\n```"
    )
    notebook.cells.insert(0, new_markdown_cell(note, id="install"))
    return notebook


def for_browser(path: Path, plain: Plain) -> NotebookNode:
    """The chapter without outputs, after a cell that says how to run it."""
    notebook = _portable(path, plain)
    notebook.metadata.kernelspec.update(name="python", display_name="Python (Pyodide)")
    for cell in _code_cells(notebook):
        cell.update(outputs=[], execution_count=None)
    note = (
        "**Choose Run ▸ Run All Cells.** Python runs in your browser, and takes a little while to "
        "arrive the first time. Click a folded cell to read or change it."
    )
    if path.stem not in FOR_THE_BROWSER:
        note += (
            "\n\nThis chapter was written for an installed Python. Here it may take many minutes, "
            "or stop at a computation that is too large; its page in the book has every result."
        )
    cells = [new_markdown_cell(note, id="run")]
    if others := _other_imports(notebook):
        cells.append(new_code_cell(f"%pip install {' '.join(others)}", id="install"))
    notebook.cells[:0] = cells
    return notebook


def _portable(path: Path, plain: Plain) -> NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(1, _preparation(notebook, plain))
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = plain.markdown(cell.source)
            continue
        cell.source = plain.references(cell.source)
        if FOLDED & set(cell.metadata.get("tags", [])):
            cell.metadata["jupyter"] = {"source_hidden": True}
        for data in (output.get("data", {}) for output in cell.outputs):
            if "text/markdown" in data:
                data["text/markdown"] = plain.markdown(data["text/markdown"])
    return notebook


def _preparation(notebook: NotebookNode, plain: Plain) -> NotebookNode:
    """A folded cell that brings what the chapter has from the rest of the book."""
    code = "\n".join(cell.source for cell in _code_cells(notebook))
    quoted = set(re.findall(r'"([\w-]+)"', code))
    numbers = {k: n for k, n in plain.numbers.items() if k.removeprefix("tab-") in quoted}
    lines = [
        "# From the book: the numbers of the figures, and any stored results.",
        "from pathlib import Path\n\nimport catlib.book.figures\n",
        f"catlib.book.figures.NUMBERS.update({numbers!r})",
    ]
    for file in sorted(RESULTS.glob("*.csv")):
        if file.name in code:
            lines += [
                f'if not (file := Path("results/{file.name}")).exists():',
                "    file.parent.mkdir(exist_ok=True)",
                f'    file.write_text({file.read_text(encoding="utf-8")!r}, encoding="utf-8")',
            ]
    return new_code_cell("\n".join(lines), id="prepare", metadata={"tags": ["hide-input"]})


def _other_imports(notebook: NotebookNode) -> list[str]:
    """The packages that the chapter always imports, and that catlib does not bring."""
    modules = set()
    for cell in _code_cells(notebook):
        for statement in ast.parse(cell.source).body:
            if isinstance(statement, ast.Import):
                modules |= {alias.name for alias in statement.names}
            elif isinstance(statement, ast.ImportFrom):
                modules.add(statement.module)
    return sorted({name.partition(".")[0] for name in modules} - PROVIDED - sys.stdlib_module_names)


def _code_cells(notebook: NotebookNode) -> Iterator[NotebookNode]:
    return (cell for cell in notebook.cells if cell.cell_type == "code")
