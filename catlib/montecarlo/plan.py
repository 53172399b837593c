"""What all paths of one simulation share: the dates, the policy, the means and the tables."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

import numpy as np

from .._support.arrays import Array, expand
from .._support.errors import warn_caller, whole
from .._support.progress import progress
from .._support.threads import cores
from ..common.policy import Policy, Solution, as_feedback, survey_of
from ..model.survey import Survey
from . import loops
from .cohort import Cohort, Rules
from .lookup import hedge_table, rate_table
from .losses import Losses
from .shocks import AddedMarks, Shocks, Stream
from .timetable import Timetable

#: Paths in a stream. Each stream has its own random numbers, so threads change nothing.
STREAM = 5000
#: The default steps. The bias of a simulation is in proportion to their length.
_STEPS_A_YEAR, _FEWEST_STEPS = 100, 500
_WORTH_COMPILING = 1e7  # steps of all paths, from which numba saves what it takes to load
#: Paths in a cohort. With fewer, threads queue for the interpreter between two calls of NumPy.
_COHORT = 50_000
#: Trial paths, and the dates at which they decide: enough to show where a table must be right.
_SCOUTS, _SCOUTED_DATES = 64, 12


class Plan:
    """The simulation of ``paths`` under ``policy``. ``industry`` supplies the means, if any."""

    def __init__(
        self,
        survey: Survey,
        policy: Policy,
        paths: int,
        steps: int | None,
        p: float,
        industry: Any,
    ) -> None:
        model, equations = survey.model, survey.equations
        count = max(_FEWEST_STEPS, math.ceil(_STEPS_A_YEAR * model.horizon))
        count = count if steps is None else whole("steps", steps, at_least=1)
        _check_step(survey, model.horizon / count)
        # A solution's hedge, and an industry's means, jump where their own model does.
        others = [own for own in map(survey_of, (policy, industry)) if own]
        self.timetable = timetable = Timetable(survey, count, others)
        self.model, self.losses = model, Losses(survey, model.horizon / count, p)
        self.added = AddedMarks(equations, self.losses.large, timetable.storm_years.sum())
        self._threadsafe = not callable(policy)  # a user's function need not be

        self.rules = Rules(
            survey,
            timetable,
            self.losses,
            _means_at(industry, timetable.dates),
            as_feedback(model, policy),
            self.losses.rates,
            [policy.x_range, policy.y_range] if isinstance(policy, Solution) else [],
            loops.compiled() if paths * count > _WORTH_COMPILING else loops.PLAIN,
        )
        if isinstance(policy, Solution) or not equations.scaled_loss:
            self.rules = self._tabulated(policy)

    def shocks(self, streams: Sequence[Stream], tick: Callable[[], Any] = lambda: None) -> Shocks:
        """The random numbers of ``streams``. ``tick`` is called at each step."""
        closes = self.rules.survey.equations.closes
        storm_years = self.timetable.storm_years
        return Shocks(self.added, storm_years, streams, self.rules.loops, closes, tick)

    def run(self, work: Callable[[Shocks], Array], streams: Sequence[Stream]) -> Array:
        """``work`` on the shocks of each cohort of the ``streams``; its results, side by side."""
        paths = sum(stream.size for stream in streams)
        threads = min(cores(), math.ceil(paths / (2 * STREAM))) if self._threadsafe else 1
        # The cohorts are of about the best size, and as many for each thread.
        count = min(threads * max(round(paths / (threads * _COHORT)), 1), len(streams))
        cuts = [math.ceil(len(streams) * k / count) for k in range(count + 1)]
        abandoned = False

        def tick() -> None:
            if abandoned:
                raise CancelledError
            bar.update()

        def cohort(first: int, last: int) -> Array:
            return work(self.shocks(streams[first:last], tick))

        total = count * self.timetable.steps
        with progress("simulating", total) as bar, ThreadPoolExecutor(threads) as pool:
            try:  # the pool starts no thread unless it is used
                return np.hstack(list((pool.map if threads > 1 else map)(cohort, cuts, cuts[1:])))
            finally:
                abandoned = True  # after an error or an interrupt, the other threads stop too

    def _tabulated(self, policy: Policy) -> Rules:
        """The rules, with tables in place of the slow functions."""
        *visits, paid = self._scout()
        read = self.rules.loops.bilinear
        rates = rate_table(self.losses, self.rules.survey, paid, visits[-1], read)
        feedback = self.rules.feedback
        if isinstance(policy, Solution):
            feedback = hedge_table(feedback, policy, np.array(visits), read)
        return self.rules._replace(rates=rates, feedback=feedback)

    def _scout(self) -> Array:
        """t, x, y, u and y + log P on some trial paths, a quarter of which meet a large loss."""
        stressed = range(0, _SCOUTS, 4) if self.added.exist else ()
        shocks = self.shocks([Stream((0,), _SCOUTS, stressed)])
        cohort, visits = Cohort(self.rules, shocks.start), []
        deciding = set(np.linspace(0, self.timetable.steps - 1, _SCOUTED_DATES).astype(int))
        for n, shock in enumerate(shocks):
            if n in deciding:
                cohort.decide(n)
                cohort.price(self.rules.log_scarcity(n))
                state = self.timetable.dates[n], cohort.x, cohort.y, cohort.u, cohort.paid
                is_open = expand(cohort.open, cohort.x) > 0
                visits.append(np.array(np.broadcast_arrays(*state))[:, is_open])
            cohort.move(n, shock)
        return np.hstack(visits)


def _means_at(industry: Any, dates: Array) -> list[Any]:
    """The means of ``industry`` at each of ``dates``; without an industry, None at each."""
    if industry is None:
        return [None] * dates.size
    names = industry._survey.equations.typical_means
    curves = {name: industry.mean(name, dates).tolist() for name in names}
    return [{name: curves[name][n] for name in names} for n in range(dates.size)]


def _check_step(survey: Survey, step: float) -> None:
    """An Euler step must not carry surplus past the level to which its drift pulls it."""
    model, equations = survey.model, survey.equations
    x = model.x0 + equations.unit * np.linspace(-1, 1, 9)
    pull = -np.gradient(expand(equations.drift(x, model.y0, 0.0), x), x).min()
    if pull * step > 1:
        warn_caller(
            f"drift pulls surplus back at the rate {pull:.3g}, faster than the steps can follow; "
            f"use well over steps={math.ceil(pull * model.horizon)}"
        )
