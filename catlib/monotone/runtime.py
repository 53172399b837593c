"""The conditions under which the compiled kernels run."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numba
from numba.core import event

from ..progress import note
from ..threads import cores

_turn = threading.RLock()


class _CompileNotice(event.Listener):
    """Says why the first solve after an installation is slow."""

    told = False

    def on_start(self, _: event.Event) -> None:
        if not _CompileNotice.told:
            note("Compiling the monotone scheme. This happens once, and takes half a minute.")
        _CompileNotice.told = True

    def on_end(self, _: event.Event) -> None:
        """The progress bar takes over."""


@contextmanager
def all_cores() -> Iterator[None]:
    """Run the parallel kernels, one caller at a time: not every numba thread pool allows more."""
    with _turn, event.install_listener("numba:compile", _CompileNotice()):
        before = numba.get_num_threads()
        numba.set_num_threads(min(cores(), before))
        try:
            yield
        finally:
            numba.set_num_threads(before)
