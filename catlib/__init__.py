"""Physical hedging for a catastrophe insurer: solvers, simulation and calibration.

The names in ``__all__`` are the stable interface. They load on first use, so that importing the
package needs neither numba, pandas nor matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._support.errors import AccuracyWarning, ConvergenceError
from .model import Model

if TYPE_CHECKING:
    from .api import equilibrium, solve
    from .crosscheck import cross_check
    from .data.calibration import model_from_events, model_from_fits
    from .data.fitting.reversion import fit_ou
    from .data.fitting.severity import fit_severity
    from .data.reading.events import read_events
    from .data.reading.readers import read_index, read_losses
    from .monotone.forward import population
    from .monotone.grid import Grid
    from .montecarlo.simulation import simulate
    from .sweeps import sweep

_HOMES = {
    "Grid": "monotone.grid",
    "cross_check": "crosscheck",
    "equilibrium": "api",
    "fit_ou": "data.fitting.reversion",
    "fit_severity": "data.fitting.severity",
    "model_from_events": "data.calibration",
    "model_from_fits": "data.calibration",
    "population": "monotone.forward",
    "read_events": "data.reading.events",
    "read_index": "data.reading.readers",
    "read_losses": "data.reading.readers",
    "simulate": "montecarlo.simulation",
    "solve": "api",
    "sweep": "sweeps",
}

__all__ = [
    "AccuracyWarning",
    "ConvergenceError",
    "Grid",
    "Model",
    "cross_check",
    "equilibrium",
    "fit_ou",
    "fit_severity",
    "model_from_events",
    "model_from_fits",
    "population",
    "read_events",
    "read_index",
    "read_losses",
    "simulate",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'catlib' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
