"""The progress bar. It appears after one second; ``CATLIB_PROGRESS=0`` turns it off."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

from .threads import IN_BROWSER

if IN_BROWSER:
    tqdm.monitor_interval = 0  # the monitor is a thread, and tqdm warns that it cannot start

_hidden = ContextVar("hidden", default=False)


def progress(label: str, total: int | None = None, unit: str = "step") -> tqdm:
    """A bar for use as a context manager; call its ``update()`` after each unit of work."""
    return tqdm(desc=label, total=total, unit=unit, delay=1.0, leave=False, disable=_off())


def note(message: str) -> None:
    """Explain a wait that has no steps to count."""
    if not _off():
        tqdm.write(message, file=sys.stderr)


def _off() -> bool:
    return _hidden.get() or os.environ.get("CATLIB_PROGRESS") == "0"


@contextmanager
def hidden() -> Iterator[None]:
    """Hide the bars of inner work that an outer bar already counts."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)
