"""A released import path. The code is in :mod:`catlib.common.industry`."""

from .common.industry import Industry

__all__ = ["Industry"]
