"""Ways to run a chapter: a button that opens it in JupyterLite, and its download.

Pyodide comes from its standard distribution, or from the site if BOOK_PYODIDE names its folder.
"""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
from book_copies import for_browser, for_download
from book_execution import notebook_file, notebooks
from book_plain import Plain
from sphinx.application import Sphinx
from sphinx.builders import Builder
from sphinx.errors import ConfigError, SphinxError
from sphinx.util.display import progress_message

ROOT = Path(__file__).parents[1]
VERSION = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
WHEEL = f"catlib-{VERSION}-py3-none-any.whl"
#: The kernel loads all of these as it starts, so that no notebook has to install them.
FROM_PYODIDE = "ipython", "jedi", "matplotlib", "micropip", "pandas", "scipy", "tqdm"
FROM_THE_SITE = "comm", "et_xmlfile", "ipywidgets", "openpyxl"
#: The site's wheels as the kernel's script sees them, from extensions/@jupyterlite/…/static.
WHEELS_FROM_KERNEL = "../../../../wheels"


def check_pyodide(app: Sphinx) -> None:
    """Refuse a wrong folder before the notebooks are run."""
    folder = os.environ.get("BOOK_PYODIDE")
    if folder and not Path(folder, "pyodide.mjs").is_file():
        raise ConfigError(f"BOOK_PYODIDE names {folder}, which holds no pyodide.mjs")


def add_buttons(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    """Put the button on a chapter's page, and the library in its download menu."""
    if page not in notebooks(app.env):
        return
    lite, buttons = context["pathto"]("lite", 1), context["header_buttons"]
    downloads = next(button for button in buttons if button.get("label") == "download-buttons")
    library = {"text": "catlib", "tooltip": "Download the library", "icon": "fas fa-box"}
    downloads["buttons"].insert(1, library | {"type": "link", "url": f"{lite}/wheels/{WHEEL}"})
    run = {"text": "Run", "tooltip": "Run in your browser", "icon": "fas fa-play"}
    address = f"{lite}/lab/index.html?path={Path(page).name}.ipynb"
    buttons.insert(0, run | {"type": "link", "url": address, "label": "lite-button"})


def start(app: Sphinx, builder: Builder) -> None:
    """Build JupyterLite while Sphinx writes the pages. The figures have their numbers by then."""
    if builder.format != "html":
        return
    site = Path(app.outdir)
    plain = Plain(app.env)
    paths = {page: notebook_file(app, page) for page in notebooks(app.env)}
    copies = {path.name: for_browser(path, plain) for path in paths.values()}
    lite = ThreadPoolExecutor(1).submit(_build_lite, copies, site / "lite")

    def finish(app: Sphinx, failure: Exception | None) -> None:
        if failure:
            return
        for page, path in paths.items():  # in place of the sources that Sphinx has copied
            nbformat.write(for_download(path, plain, WHEEL), site / "_sources" / f"{page}.ipynb")
        with progress_message("finishing JupyterLite"):
            lite.result()

    app.connect("build-finished", finish)


def _build_lite(copies: dict[str, nbformat.NotebookNode], folder: Path) -> None:
    """Write JupyterLite into ``folder``, with these notebooks and the wheels that they need."""
    with TemporaryDirectory() as temporary:
        source = Path(temporary)
        (source / "files").mkdir()
        for name, notebook in copies.items():
            nbformat.write(notebook, source / "files" / name)
        wheels = source / "wheels"
        _build_library(wheels)
        for name in FROM_THE_SITE:
            _repack(name, wheels)
        (source / "jupyter-lite.json").write_text(json.dumps(_configuration(wheels)))
        (source / "overrides.json").write_text(json.dumps(_SETTINGS))

        shutil.rmtree(folder, ignore_errors=True)
        options = "--apps", "lab", "--no-sourcemaps", "--no-unused-shared-packages"
        _run("jupyterlite_core", "build", *options, "--output-dir", folder, folder=source)
        shutil.copytree(wheels, folder / "wheels")
        if pyodide := os.environ.get("BOOK_PYODIDE"):
            shutil.copytree(pyodide, folder / "pyodide")


_SETTINGS = {
    # Every cell is in the page, as a slider that has scrolled away must keep its figure.
    "@jupyterlab/notebook-extension:tracker": {"windowingMode": "none"},
}


def _configuration(wheels: Path) -> dict[str, Any]:
    own = [f"{WHEELS_FROM_KERNEL}/{wheel.name}" for wheel in sorted(wheels.glob("*.whl"))]
    kernel: dict[str, Any] = {"loadPyodideOptions": {"packages": [*FROM_PYODIDE, *own]}}
    if os.environ.get("BOOK_PYODIDE"):
        kernel["pyodideUrl"] = "./pyodide/pyodide.mjs"
    return {
        "jupyter-lite-schema-version": 0,
        "jupyter-config-data": {
            "exposeAppInBrowser": True,  # the tests drive it
            "litePluginSettings": {"@jupyterlite/pyodide-kernel-extension:kernel": kernel},
        },
    }


def _build_library(wheels: Path) -> None:
    """From a copy, as setuptools would pack what an earlier build had left in the checkout."""
    with TemporaryDirectory() as copy:
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "catlib", Path(copy, "catlib"), ignore=caches)
        for name in "pyproject.toml", "README.md", "LICENSE":
            shutil.copy(ROOT / name, copy)
        options = "--wheel", "--no-isolation", "--skip-dependency-check"  # that check builds too
        _run("build", *options, "--outdir", wheels, folder=Path(copy))


def _repack(name: str, folder: Path) -> None:
    """Make an installed pure-Python package a wheel again, so that the build downloads nothing."""
    package = metadata.distribution(name)
    wheel = folder / f"{name}-{package.version}-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in package.files or []:
            if file.suffix != ".pyc" and ".." not in file.parts:
                archive.write(file.locate(), file.as_posix())


def _run(module: str, *arguments: str | Path, folder: Path) -> None:
    command = [sys.executable, "-m", module, *arguments]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if result.returncode:
        raise SphinxError(f"{module} failed:\n{result.stdout}{result.stderr}")


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the steps with Sphinx."""
    app.connect("builder-inited", check_pyodide)
    app.connect("html-page-context", add_buttons, priority=600)  # after the theme's own
    app.connect("write-started", start)
    return {"parallel_read_safe": True}
