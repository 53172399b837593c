"""The dates of a simulation: equal steps, and one more date at each break in time."""

import numpy as np

from ..model.calendar import Calendar
from ..model.survey import Survey


class Timetable:
    """``count`` equal steps, cut at the breaks of ``survey`` and of the ``others``.

    Attributes
    ----------
    times, dates
        The ends of the steps; and the same, but a hair after a break, where the model is read.
    lengths, factors, storm_years
        For each step its length, its mean arrival factor, and their product.
    is_break
        Whether each date is a break.
    """

    def __init__(self, survey: Survey, count: int, *others: Survey) -> None:
        horizon = survey.model.horizon
        calendar = Calendar.joined(
            *(own.calendar_for(horizon / count) for own in (survey, *others))
        )
        self.hair = calendar.hair
        self.times = times = calendar.with_breaks(np.linspace(0.0, horizon, count + 1))
        self.lengths = lengths = np.diff(times)
        self.steps = lengths.size
        self.is_break = np.diff(calendar.stretch(times), prepend=0) > 0
        self.dates = np.where(self.is_break, calendar.inside(times), times)
        self.factors = survey.arrival_factors(times)
        self.storm_years = self.factors * lengths

        delta = survey.model.delta
        self.discounts = np.exp(-delta * times)
        #: By date, the trapezoid rule's discounted weights on the step before, and the step after.
        self.before = self.discounts * np.append(0.0, lengths) / 2
        self.after = self.discounts * np.append(lengths, 0.0) / 2
        #: By date, the discounted length of the step over which the hedge is held.
        middles = times[1:] - lengths / 2
        self.held = np.append(lengths * np.exp(-delta * middles), 0.0)
