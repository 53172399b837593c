"""Who is reading: a person at a running notebook, or a build or test with nobody there."""

import os
import textwrap
import warnings
from typing import Any

from IPython import get_ipython

from .._support.threads import IN_BROWSER, limit_blas
from .figures import use_style
from .text import say


def is_live() -> bool:
    """Whether a person ran this cell: only an interactive front end offers keyboard input."""
    shell: Any = get_ipython()
    if not hasattr(shell, "kernel"):
        return False
    return bool(shell.kernel.get_parent().get("content", {}).get("allow_stdin"))


def setup() -> None:
    """Set the figure style, print warnings without file paths, and hide bars from stored output."""
    use_style()
    limit_blas()  # the chapters' matrices are small, and one thread is faster
    warnings.showwarning = _print_warning
    if not is_live():
        os.environ["CATLIB_PROGRESS"] = "0"


def too_heavy(what: str) -> bool:
    """Whether to leave out the computation ``what``: true in a browser, where it says so."""
    if IN_BROWSER:
        say(f"*Too heavy for a browser, and left out: {what}. The book's page has the result.*")
    return IN_BROWSER


def _print_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    print(textwrap.fill(f"{category.__name__}: {message}", 80))
