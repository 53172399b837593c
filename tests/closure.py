"""Closure and seasons: the cases, and their values from an independent implementation.

Tables are at t = 0, with rows X and columns Y of ``general``. They are from spline and Chebyshev
collocation at two resolutions, which differ by at most 4e-5 in the value and 2e-4 in the chance of
ruin (both relative), and 2e-5 in the hedge.
"""

import numpy as np
from general import Base


class Owned(Base):
    stake: float = 1.0
    liable: float = 0.0
    ruin_level = 0.0

    def cost_at_ruin(self, x, y):
        return self.stake + self.liable * np.maximum(-x, 0)


class Seasonal(Base):
    opens: float = 5.0
    months: float = 6.0

    def arrival_factor(self, t):
        return 12 / self.months * ((12 * t - self.opens) % 12 < self.months)


CASES = {
    "stake_lost": Owned(),
    "franchise_lost": Owned(stake=10),
    "deficit_paid": Owned(stake=10, liable=5),
    "no_season": Seasonal(opens=0, months=12),
    "june_to_november": Seasonal(),
}
EXPECTED = {
    "stake_lost": {
        "value": [
            [0.11192893, 0.11301509, 0.11431825],
            [0.00686011, 0.00706205, 0.0073353],
            [0.00254843, 0.00262284, 0.00272809],
        ],
        "hedge": [
            [0.17548973, 0.26220328, 0.36802796],
            [0.05616026, 0.10506136, 0.18436515],
            [0.01948627, 0.03959067, 0.07650782],
        ],
        "ruin_probability": [
            [0.02216023, 0.02270291, 0.02338665],
            [0.00485277, 0.0049678, 0.00511717],
            [0.00214796, 0.00220286, 0.002279],
        ],
    },
    "franchise_lost": {
        "value": [
            [0.23523651, 0.23900717, 0.24345356],
            [0.03753191, 0.03836428, 0.03939642],
            [0.01768725, 0.01811905, 0.01868453],
        ],
        "hedge": [
            [0.46347301, 0.65261479, 0.87085666],
            [0.24810819, 0.39561765, 0.58246478],
            [0.12159848, 0.2178574, 0.3554614],
        ],
        "ruin_probability": [
            [0.0114084, 0.01162943, 0.01188124],
            [0.00292984, 0.00297848, 0.00303413],
            [0.00155957, 0.00159037, 0.00162788],
        ],
    },
    "deficit_paid": {
        "value": [
            [0.25015636, 0.2541768, 0.25890779],
            [0.04805406, 0.04905179, 0.05027555],
            [0.02584686, 0.02644044, 0.02720583],
        ],
        "hedge": [
            [0.48972928, 0.6861522, 0.91121345],
            [0.29974187, 0.46854689, 0.67553309],
            [0.16878724, 0.29547981, 0.46622024],
        ],
        "ruin_probability": [
            [0.01071404, 0.01092344, 0.01116145],
            [0.00251916, 0.00255866, 0.0026029],
            [0.00133283, 0.00135693, 0.00138505],
        ],
    },
    "no_season": {
        "value": [
            [0.23591326, 0.24018759, 0.24521501],
            [0.0824994, 0.08432281, 0.08647349],
            [0.06232275, 0.06385548, 0.06570174],
        ]
    },
    "june_to_november": {
        "value": [
            [0.18032434, 0.18057219, 0.18082193],
            [0.05604713, 0.05616362, 0.05628104],
            [0.04298279, 0.04308313, 0.04318437],
        ]
    },
}
