"""A released import path. The code is in :mod:`catlib.model.ou`."""

from .model.ou import mean, partial_moment, sample_paths, sd, surge_moment, surge_value

__all__ = ["mean", "partial_moment", "sample_paths", "sd", "surge_moment", "surge_value"]
