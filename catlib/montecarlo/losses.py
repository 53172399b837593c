"""The integrals of the loss over nu that a step needs, as functions of the price and the hedge.

Marks that are too many to draw are split: the large ones are events, and the small ones become
diffusion, with the variances and the covariance that they would have given X and Y.
"""

import numpy as np

from .._support.arrays import Array, expand
from ..model.jumps import JumpMeasure
from ..model.survey import Survey

_MOST_DRAWN = 1000.0  # events a year; any measure up to this rate is simulated exactly
_STATES_AT_ONCE = 1000  # each with all its marks, which then take a few megabytes
_BAND = 0.05  # in log z; the mean of a loss with a kink is then right to about 1e-5
#: A sum that is 0, to stand in for an exposure that is infinite.
_NOTHING = 1.0, np.ones(1), np.zeros(1)


class Losses:
    """The ``large`` marks of a model, and the yearly ``price_drift`` and ``price_variance``."""

    def __init__(self, survey: Survey, dt: float, p: float) -> None:
        self._equations = equations = survey.equations
        jumps = equations.jumps
        order = equations.loss_power
        # The cut is a quarter of an event a step, so that more steps remove its error too.
        most = _MOST_DRAWN if jumps.rate <= _MOST_DRAWN else max(20.0, 0.25 / dt)
        self.large, small = jumps.split(most)
        self.price_drift, self.price_variance = equations.price_diffusion(small)
        has_moment = jumps.head_index < p and jumps.has_moment(p * order)
        self.finite_exposure = has_moment or not jumps.intensity

        def integral(measure: JumpMeasure, power: float) -> tuple:
            if equations.scaled_loss:  # then the one mark 1 stands for all
                return power, 1.0, measure.moment(power)
            return power, *measure.rule(_BAND, power * order, survey.z.all)

        #: For each of the ``rates``: a power of the loss, and the marks and weights that sum it.
        self._sums = [integral(self.large, 1.0)]
        self._sums.append(integral(jumps, p) if self.finite_exposure else _NOTHING)
        z, rates = small
        if z.size:
            for power, weights in (2.0, rates), (1.0, -rates * equations.price_jump(z)):
                scaled = power, 1.0, weights @ z**power
                self._sums.append(scaled if equations.scaled_loss else (power, z, weights))

    def rates(self, y: Array, u: Array) -> list[Array]:
        """Per year: income, exposure and, with small marks, their variance and covariance."""
        equations = self._equations
        if equations.scaled_loss:
            scale = equations.loss(y, 1.0, u)
            found = [moment * (scale if k == 1 else scale**k) for k, _, moment in self._sums]
        else:
            y, u = np.broadcast_arrays(y, u)
            if y.size > _STATES_AT_ONCE:
                halves = map(self.rates, np.array_split(y, 2), np.array_split(u, 2))
                return list(np.hstack(list(halves)))
            found = []
            for power, z, weights in self._sums:
                losses = expand(equations.loss(y[:, None], z, u[:, None]), y[:, None], z)
                found.append(losses**power @ weights)
        if not equations.compensated:
            found[0] = found[0] + equations.net_income(y, u)
        return found
