"""Adjustments to Sphinx and the theme: speed, links, the words on folds, and unused scripts."""

import gc
import json
from typing import Any

from sphinx.application import Sphinx
from sphinx.config import Config

BINDER = "https://mybinder.org"


def link_repository(app: Sphinx, config: Config) -> None:
    """Offer the source and Binder only if ``repository.url`` is set in ``_config.yml``."""
    options = config.html_theme_options
    if options.get("repository_url"):
        options["use_repository_button"] = True
        options["launch_buttons"] = {"binderhub_url": BINDER, "notebook_interface": "jupyterlab"}


def name_solutions(app: Sphinx, page: str, source: list[str]) -> None:
    """A cell that is folded away together with its output is an exercise's solution."""
    if str(app.env.doc2path(page)).endswith(".ipynb"):
        notebook = json.loads(source[0])
        prompts = {"code_prompt_show": "Show the solution", "code_prompt_hide": "Hide the solution"}
        for cell in notebook["cells"]:
            if "hide-cell" in cell["metadata"].get("tags", []):
                cell["metadata"].setdefault("mystnb", prompts)
        source[0] = json.dumps(notebook)


def drop_thebe(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    """Thebe's loader is added twice, which is a script error, and the book has no use for it."""
    for key in ("script_files", "css_files"):
        context[key][:] = [
            asset
            for asset in context[key]
            if "thebe" not in f"{asset.filename}{asset.attributes.get('body', '')}".lower()
        ]


def setup(app: Sphinx) -> dict[str, bool]:
    """Register them with Sphinx."""
    # Sphinx makes millions of nodes. Python's default is to look for garbage after every 700 new
    # objects, which takes a good part of the build.
    gc.set_threshold(200_000)
    app.connect("config-inited", link_repository, priority=100)
    app.connect("source-read", name_solutions, priority=600)  # once it has its fresh outputs
    app.connect("html-page-context", drop_thebe, priority=900)
    return {"parallel_read_safe": True}
