"""A guard that refuses work too large for this machine before anything is allocated."""

import os
from contextlib import suppress
from pathlib import Path

from .threads import IN_BROWSER

_ASSUMED = 16e9  # where the system does not say
_BROWSER = 2e9  # half of what WebAssembly can address: a tab seldom gets more


def installed_memory() -> float:
    """Bytes of memory that this process may use: the machine's, or its container's."""
    if IN_BROWSER:
        return _BROWSER
    limit = _ASSUMED
    with suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for file in "memory.max", "memory/memory.limit_in_bytes":  # control groups, versions 2 and 1
        with suppress(ValueError, OSError):
            limit = min(limit, int(Path("/sys/fs/cgroup", file).read_text()))
    return float(limit)


def require_memory(size: float, what: str) -> None:
    """Raise if ``what`` needs more than four fifths of the memory."""
    limit = installed_memory()
    if size > 0.8 * limit:
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:.1f} GB; make it smaller"
        )
