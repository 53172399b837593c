"""Control over threads: how many cores to use, and a way to hold BLAS to one of them."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

IN_BROWSER = sys.platform == "emscripten"

_lock = threading.Lock()
_holders: list[Any] = []


def cores() -> int:
    """The cores that affinity and a container's quota allow, or ``CATLIB_THREADS`` if set."""
    asked = os.environ.get("CATLIB_THREADS")
    if asked:
        if not asked.isdigit() or int(asked) < 1:
            raise ValueError(f"CATLIB_THREADS must be a whole number of at least 1, not {asked!r}")
        return int(asked)
    try:
        from loky import cpu_count
    except ImportError:  # in a browser, which has neither processes nor threads
        return 1
    return cpu_count()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def limit_blas() -> Any:
    """Hold BLAS to one thread from now on. The result lifts the limit; a browser needs none."""
    return None if IN_BROWSER else _controller().limit(limits=1, user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Run BLAS on one thread, which suits small matrices and makes rounding reproducible.

    The limit is global, so the first caller sets it and the last one to leave lifts it.
    """
    with _lock:
        _holders.append(None if _holders else limit_blas())
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if limit is not None:
                limit.restore_original_limits()
