"""A released import path. The code is in :mod:`.results` and :mod:`.solver`."""

from .results import Equilibrium, Solution, numerical_error
from .solver import restart

__all__ = ["Equilibrium", "Solution", "numerical_error", "restart"]
