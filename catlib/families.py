"""A path that old pickles name. The code is in :mod:`catlib.model.families`."""

from .model.families import Density, Events, EventTable, MarkLaw, TemperedPareto

__all__ = ["Density", "EventTable", "Events", "MarkLaw", "TemperedPareto"]
