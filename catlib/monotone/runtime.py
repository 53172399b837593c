"""The choice between the plain sweeps and the compiled ones, made from the size of the work."""

import math
import sys
from contextlib import suppress

from .._support.memory import require_memory
from .._support.progress import note
from ..model import Model
from ..model.equations import Equations
from .chain import Chain, Unsuited
from .compiled import Accelerator
from .grid import Grid, check_grid

#: In seconds of plain work: more is worth a compilation, is announced, is refused in a browser.
_WORTH_COMPILING, _LONG, _TOO_LONG_FOR_A_BROWSER = 2.0, 30.0, 15.0
#: Once the kernels are loaded, this much is worth the setting up of their tables.
_WORTH_LOADED = 0.1


def prepare(
    model: Model, grid: Grid, coupled: bool = False, sweeps: float = 1, copies: int = 1
) -> Chain:
    """The checked chain for about so many backward ``sweeps``, and ``copies`` of their results."""
    check_grid(Equations(model, coupled).check(), grid)
    states = grid.x.size * grid.y.size
    require_memory((10.0 * copies * (grid.nt + 1) + 32 * grid.nu + 200) * states, repr(grid))
    chain, seconds = Chain(model, grid, coupled), sweeps * _plain_seconds(grid)
    remedy = "use fewer nodes, or omit the grid"
    # The root lets a long loop on a small grid, which a reader expects to wait for, stay plain.
    loaded = sys.modules.get("catlib.monotone.kernels") is not None
    if seconds > (_WORTH_LOADED if loaded else _WORTH_COMPILING) * math.sqrt(sweeps):
        with suppress(Unsuited):
            try:
                chain.accelerator = Accelerator(chain)
                return chain
            except ImportError:
                remedy += ", or run it where numba is installed"
    if sys.platform == "emscripten" and seconds > _TOO_LONG_FOR_A_BROWSER:
        raise ValueError(f"{grid} would take minutes in a browser; {remedy}")
    require_memory(80.0 * grid.nu * states, f"{grid}, without the compiled kernels,")
    if seconds > _LONG:
        note(f"Without the compiled kernels this takes some {seconds / 60:.1f} minutes; {remedy}.")
    return chain


def _plain_seconds(grid: Grid) -> float:
    """The time of one plain sweep, fitted to the benchmark on one core of a server."""
    states, landings = grid.x.size * grid.y.size, min(grid.x.size, 2 * grid.nz)
    dates = grid.nt + 20  # the jump matrices cost about as much to build as twenty steps
    return dates * (6e-4 + states * (4e-7 + 3e-10 * (grid.nu + 1) * landings))
