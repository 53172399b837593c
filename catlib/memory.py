"""A guard that refuses work too large for this machine before anything is allocated."""

import os
from contextlib import suppress
from pathlib import Path

_ASSUMED = 16e9  # where the system does not say


def installed_memory() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's."""
    limit = _ASSUMED
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return float(limit)


def require_memory(size: float, what: str) -> None:
    """Raise if ``what`` needs more than four fifths of the memory."""
    limit = installed_memory()
    if size > 0.8 * limit:
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:.1f} GB; make it smaller"
        )
