"""A released import path, which old pickles name too. The code is in :mod:`catlib.model`."""

from .model.families import MarkLaw, TemperedPareto
from .model.jumps import JumpMeasure, JumpRule

__all__ = ["JumpMeasure", "JumpRule", "MarkLaw", "TemperedPareto"]
