"""The progress bar. It appears after one second; ``CATLIB_PROGRESS=0`` turns it off."""

import os

from tqdm import tqdm


def progress(label: str, total: int | None = None, unit: str = "step") -> tqdm:
    """A bar for use as a context manager; call its ``update()`` after each unit of work."""
    off = os.environ.get("CATLIB_PROGRESS") == "0"
    return tqdm(desc=label, total=total, unit=unit, delay=1.0, leave=False, disable=off)
