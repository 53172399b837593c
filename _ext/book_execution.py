"""Where the pages' outputs come from: a fresh run of all notebooks, side by side.

MyST-NB would run them one after another. With BOOK_OUTPUTS=stored nothing is run.
"""

import os
import runpy
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.environment import BuildEnvironment
from sphinx.errors import SphinxError

STORE_OUTPUTS = Path(__file__).parents[1] / "scripts" / "store_outputs.py"


def notebooks(env: BuildEnvironment) -> list[str]:
    """The pages that are notebooks."""
    return sorted(page for page in env.found_docs if str(env.doc2path(page)).endswith(".ipynb"))


def notebook_file(app: Sphinx, page: str) -> Path:
    """The file that holds this page with the outputs to show."""
    source = Path(app.env.doc2path(page))
    return _folder(app) / source.name if _fresh() else source


def _fresh() -> bool:
    return os.environ.get("BOOK_OUTPUTS") != "stored"


def _folder(app: Sphinx) -> Path:
    return Path(app.outdir).parent / "executed"


def take_over(app: Sphinx, config: Config) -> None:
    """MyST-NB is to show the outputs that it is given."""
    config.nb_execution_mode = "off"


def outdated(app: Sphinx, env: BuildEnvironment, *_: Any) -> list[str]:
    """Every notebook, if they are to be run: no file's date would show a change in catlib."""
    return notebooks(env) if _fresh() else []


def run(app: Sphinx, env: BuildEnvironment, *_: Any) -> None:
    """Run them before any page is read."""
    if _fresh():
        _folder(app).mkdir(parents=True, exist_ok=True)
        store_all = runpy.run_path(str(STORE_OUTPUTS))["store_all"]
        paths = [Path(env.doc2path(page)) for page in notebooks(env)]
        if store_all(paths, _folder(app)):
            raise SphinxError("a notebook failed, as shown above")


def read(app: Sphinx, page: str, source: list[str]) -> None:
    """Give Sphinx the notebook with the outputs to show."""
    if page in notebooks(app.env):
        source[0] = notebook_file(app, page).read_text(encoding="utf-8")


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the steps with Sphinx."""
    app.connect("config-inited", take_over)
    app.connect("env-get-outdated", outdated)
    app.connect("env-before-read-docs", run)
    app.connect("source-read", read)
    return {"parallel_read_safe": True}
