"""The mean field loop at each level of resolution that the refinement asks for."""

from collections.abc import Sequence

import numpy as np

from ..common.meanfield import Flow, Loop, Response, pooled
from ..model import ou
from ..model.calendar import Calendar
from ..model.survey import Survey
from .approximation import Approximation
from .curves import Curves, exchange_dates
from .layout import Layout
from .scheme import Scheme

#: A round of the loop is a backward and a forward pass, and a level needs two rounds or more.
FEWEST_PASSES = 4
#: The means must settle to this share of the tolerance, to leave the rest to the levels.
_LOOP_SHARE = 1 / 3
#: A mean below this is measured against it.
_SMALL_MEAN = 1e-6
#: A scheme is built for this much more log P than one guess needs, so that the next one fits too.
_ROOM_IN_SCARCITY = 0.05


class LevelByLevel:
    """Each level starts from the means that the one before has found."""

    def __init__(
        self, surveys: Sequence[Survey], shares: Sequence[float], tol: float, loop: Loop
    ) -> None:
        self._surveys = surveys
        self._shares = shares
        self._tol = _LOOP_SHARE * tol
        self._loop = loop
        #: A break of any type's makes the means jump, and so is a break for all.
        self.calendar = Calendar.joined(*(survey.calendar for survey in surveys))
        self._dates = exchange_dates(self.calendar)
        standing_still = pooled(shares, map(self._standing_still, surveys))
        self._means: Flow = loop.first_guess(standing_still, self._dates)
        #: Those of every level so far.
        self.residuals: list[float] = []

    def solve_on(self, layouts: list[Layout]) -> tuple[Sequence[Approximation], int]:
        """The equilibrium on these layouts, and the passes that the next one should take."""
        schemes: dict[int, Scheme] = {}

        def respond(guess: Flow) -> Response:
            crowd = Curves(self.calendar, self._dates, guess)
            levels = []
            for n, layout in enumerate(layouts):
                schemes[n] = self._scheme(self._surveys[n], layout, crowd, schemes.get(n))
                levels.append(Approximation(schemes[n], schemes[n].backward(crowd)))
            image = pooled(self._shares, map(self._flow, levels))
            aggregates = [level.aggregates for level in levels]
            return Response(image, _distance(image, guess), levels, aggregates)

        response, residuals = self._loop.run(respond, self._means, self._tol)
        self._means = response.image
        self.residuals += residuals
        return response.solutions, max(2 * len(residuals), FEWEST_PASSES)

    def _flow(self, level: Approximation) -> Flow:
        return {name: mean(self._dates) for name, mean in level.means.items()}

    def _standing_still(self, survey: Survey) -> Flow:
        """The aggregates of insurers who stay where they start, with a middling hedge."""
        model = survey.model
        own = survey.equations.aggregates(model.x0, model.y0, survey.equations.middling_hedge)
        means = {name: np.full(self._dates.shape, own[name]) for name in own}
        if survey.closed_form:  # then this mean is known
            means["surge"] = ou.surge_moment(model, self._dates)
        return means

    def _scheme(self, survey: Survey, layout: Layout, crowd: Curves, last: Scheme | None) -> Scheme:
        """A scheme for the range of log P under ``crowd``: the ``last`` one, if that covers it."""
        logs = [0.0]
        if survey.equations.scarce:
            logs = [survey.equations.log_scarcity(means) for means in crowd.at(self._dates)]
        low, high = min(logs), max(logs)
        if last is not None and last.scarcities[0] <= low and high <= last.scarcities[1]:
            return last
        room = _ROOM_IN_SCARCITY if any(logs) else 0.0
        return Scheme(survey, layout, scarcities=(low - room, high + room))


def _distance(image: Flow, guess: Flow) -> float:
    """The largest change in a mean, relative to that mean's largest value."""
    distance = 0.0
    for name, means in image.items():
        size = max(np.abs(means).max(), _SMALL_MEAN)
        distance = max(float(np.abs(means - guess[name]).max() / size), distance)
    return distance
