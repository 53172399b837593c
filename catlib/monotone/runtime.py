"""The choice between the plain sweeps and the compiled ones, made from the size of the work."""

import math
from contextlib import suppress

from .._support import threads
from .._support.memory import require_memory
from .._support.progress import note
from ..model.survey import Survey
from .backward import Unsuited
from .chain import Chain
from .compiled import Accelerator
from .grid import Grid, check_grid

# Work is counted in multiplications of the plain sweeps, of which a core does billions a second.
_WORTH_COMPILING = 3e9
_TOO_LONG_FOR_A_BROWSER = 5e10
_WORTH_ANNOUNCING = 1e11
#: The work of a forward sweep, in backward sweeps: it searches for no control.
FORWARD_SWEEP = 0.4


def prepare(survey: Survey, grid: Grid, sweeps: float = 1, copies: int = 1) -> Chain:
    """The checked chain for about so many backward ``sweeps``, and ``copies`` of their results."""
    check_grid(survey, grid)
    states = grid.x.size * grid.y.size
    # In bytes for each state: a value and a control at each date, a few tables, and work arrays.
    require_memory((10.0 * copies * (grid.nt + 1) + 32 * grid.nu + 200) * states, repr(grid))
    chain = Chain(survey, grid)
    work = sweeps * _plain_operations(grid)
    remedy = "use fewer nodes, or omit the grid"
    # The root lets a long loop on a small grid, which a reader expects to wait for, stay plain.
    if work > _WORTH_COMPILING * math.sqrt(sweeps):
        with suppress(Unsuited):
            try:
                chain.accelerator = Accelerator(chain)
                return chain
            except ImportError:
                remedy += ", or run it where numba is installed"
    if threads.IN_BROWSER and work > _TOO_LONG_FOR_A_BROWSER:
        raise ValueError(f"{grid} would take minutes in a browser; {remedy}")
    require_memory(80.0 * grid.nu * states, f"{grid}, without the compiled kernels,")
    if work > _WORTH_ANNOUNCING:
        note(f"Without the compiled kernels this may take minutes; {remedy}.")
    return chain


def _plain_operations(grid: Grid) -> float:
    """About how many multiplications one plain sweep is worth."""
    states = grid.x.size * grid.y.size
    landings = min(grid.x.size, 2 * grid.nz)
    dates = grid.nt + 20  # the jump matrices cost about as much to build as twenty steps
    # Beside the landings of every control, a date has its calls and a state its sparse solves.
    return dates * (2e6 + states * (1300 + (grid.nu + 1) * landings))
