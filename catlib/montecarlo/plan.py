"""What all paths of one simulation share: the dates, the policy, the means and the losses."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support.arrays import expand
from .._support.errors import warn_caller, whole
from ..common.policy import Policy, Solution, as_feedback, survey_of
from ..model.survey import Survey
from . import loops
from .importance import AddedMarks
from .losses import Losses
from .timetable import Timetable

# The default steps. The bias of a simulation is in proportion to their length.
_STEPS_A_YEAR = 100
_FEWEST_STEPS = 500
_WORTH_COMPILING = 1e7  # steps of all paths, from which numba saves what it takes to load


class Plan:
    """The simulation of ``paths`` under ``policy``. ``industry`` supplies the means, if any."""

    def __init__(
        self, survey: Survey, policy: Policy, paths: int, steps: int | None, p: float, industry: Any
    ) -> None:
        self.survey = survey
        self.model = model = survey.model
        self.equations = survey.equations
        self.policy = policy
        self.p = p
        if steps is None:
            steps = max(_FEWEST_STEPS, math.ceil(_STEPS_A_YEAR * model.horizon))
        steps = whole("steps", steps, at_least=1)
        self._check_steps(steps)
        # A solution's hedge, and an industry's means, jump where their own model does.
        self.timetable = Timetable(survey, steps, *filter(None, map(survey_of, (policy, industry))))
        self.losses = Losses(survey, model.horizon / steps, p)
        self.added = AddedMarks(self.equations, self.losses.large, self.timetable.storm_years.sum())
        self.loops = loops.compiled() if paths * steps > _WORTH_COMPILING else loops.PLAIN

        #: The industry's means at each date, or None at each.
        self.means = self._means_of(industry)
        #: The ranges of x and y in which the policy was solved, if it was.
        self.ranges = [policy.x_range, policy.y_range] if isinstance(policy, Solution) else []
        #: The hedge at (x, y, t), and ``Losses.rates``. Where they are slow, tables replace them.
        self.feedback = as_feedback(model, policy)
        self.rates: Callable = self.losses.rates

    def log_scarcity(self, n: int) -> float:
        """log P at date n."""
        return self.equations.log_scarcity(self.means[n])

    def _means_of(self, industry: Any) -> list:
        dates = self.timetable.dates
        if industry is None:
            return [None] * dates.size
        survey: Any = survey_of(industry)
        names = survey.equations.typical_means
        curves = {name: industry.mean(name, dates).tolist() for name in names}
        return [{name: curves[name][n] for name in names} for n in range(dates.size)]

    def _check_steps(self, steps: int) -> None:
        """An Euler step must not carry surplus past the level to which its drift pulls it."""
        model = self.model
        x = model.x0 + self.equations.unit * np.linspace(-1, 1, 9)
        drift = expand(self.equations.drift(x, model.y0, 0.0), x)
        pull = -np.gradient(drift, x).min()
        if pull * model.horizon > steps:
            warn_caller(
                f"drift pulls surplus back at the rate {pull:.3g}, faster than the steps can "
                f"follow; use well over steps={math.ceil(pull * model.horizon)}"
            )
