"""The integrals of the loss over nu that a step needs, as functions of the price and the hedge.

Marks that are too many to draw are split: the large ones are events, and the small ones become
diffusion, with the variances and the covariance that they would have given X and Y.
"""

from collections.abc import Sequence

import numpy as np

from .._support.arrays import Array, expand
from ..model.survey import Survey

_MOST_DRAWN = 1000.0  # events a year; any measure up to this rate is simulated exactly
_STATES_AT_ONCE = 1000
_BAND = 0.05  # in log z; the mean of a loss with a kink is then right to about 1e-5


class Losses:
    """The ``large`` marks of a model, and the yearly ``price_drift`` and ``price_variance``."""

    def __init__(self, survey: Survey, dt: float, p: float) -> None:
        equations, jumps = survey.equations, survey.equations.jumps
        self._equations, self.p = equations, p
        # The cut is a quarter of an event a step, so that more steps remove its error too.
        most = _MOST_DRAWN if jumps.rate <= _MOST_DRAWN else max(20.0, 0.25 / dt)
        self.large, (z, rates) = jumps.split(most)
        eta = equations.price_jump(z) if z.size else z
        self.price_drift, self.price_variance = equations.price_diffusion((z, rates))
        #: Whether the loss is the mark times a scale, so that each integral is a moment of nu.
        self.scaled = equations.scaled_loss
        order = equations.loss_power
        has_moment = jumps.head_index < p and jumps.has_moment(p * order)
        self.finite_exposure = has_moment or not jumps.intensity
        # Each of the four ``rates`` is a sum of weights times a power of the loss at some marks.
        if self.scaled:
            exposure = jumps.moment(p) if self.finite_exposure else 0.0
            of_small = [float(rates @ z**2), float(-rates @ (z * eta))]
            self._moments = [self.large.moment(1), exposure, *of_small]
        else:
            cuts = survey.z.all
            exposed = jumps.rule(_BAND, p * order, cuts) if self.finite_exposure else (z[:0], z[:0])
            large = self.large.rule(_BAND, order, cuts)
            self._rules = [large, exposed, (z, rates), (z, -rates * eta)]
        self._powers = [1.0, p, 2.0, 1.0] if z.size else [1.0, p]

    def rates(self, y: Array, u: Array) -> Sequence[Array]:
        """Per year: income, exposure and, with small marks, their variance and covariance."""
        loss = self._equations.loss
        if not self.scaled and y.size > _STATES_AT_ONCE:
            halves = (np.array_split(values, 2) for values in np.broadcast_arrays(y, u))
            return list(np.hstack(list(map(self.rates, *halves))))
        if self.scaled:
            scale = loss(y, 1.0, u)
            pairs = zip(self._moments, self._powers, strict=False)
            found = [moment * (scale if k == 1 else scale**k) for moment, k in pairs]
        else:
            y, u = np.broadcast_arrays(y, u)
            found = [
                expand(loss(y[:, None], z, u[:, None]), y[:, None], z) ** k @ weights
                for (z, weights), k in zip(self._rules, self._powers, strict=False)
            ]
        if not self._equations.compensated:
            found[0] = found[0] + self._equations.net_income(y, u)
        return found
