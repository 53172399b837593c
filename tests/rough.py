"""Models with ruin, on which the value is rough, and their values at the start.

Each value comes from a closed form, or from finite differences that share nothing with the library.
"""

import numpy as np
from places import DATA
from scipy import stats

import catlib

STORMS = DATA / "us-hurricane-events.csv"


class Claims(catlib.Model):
    """Claims against a steady income. Only ruin costs anything, so the value is its chance."""

    income: float = 1.2
    ruin_level = 0.0
    sigma_x = sigma_i = delta = u_max = 0.0

    def drift(self, x, y, u):
        return self.income

    def loss(self, y, z, u):
        return z

    def loss_income(self, y, u, mean_mark=None):
        return 0.0

    def running_cost(self, x, y, u):
        return 0.0

    def terminal_cost(self, x, y):
        return 0.0

    def cost_at_ruin(self, x, y):
        return 1.0


class Retention(Claims):
    """Claims of mean 1, of which a reinsurer takes what exceeds 0.3 + u, at 1.7 times its mean."""

    def loss(self, y, z, u):
        return np.minimum(z, 0.3 + u)

    def drift(self, x, y, u):
        ceded = np.exp(-(0.3 + u))
        return 1.5 - 1.7 * ceded


def storms(**fields):
    events = catlib.read_events(STORMS)
    return catlib.model_from_events(events, capital=2e7, ruin_level=0, **fields)


PARETO = stats.pareto(1.5, scale=1 / 3)
#: For each case a function that makes its model, and the value at the start.
QUIET = {
    "hurricanes": (storms, 0.0223024),
    "Pareto claims": (lambda: Claims(x0=10, horizon=10, lambda_j=1, family=PARETO), 0.0588958),
    "little diffusion": (
        lambda: Claims(x0=2, sigma_x=0.05, lambda_j=1, family=stats.expon()),
        0.3246811,
    ),
}
LOUD = {
    "hurricanes, no hedge or diffusion": (lambda: storms(u_max=0, sigma_x=0, sigma_i=0), 0.050030),
    "ten losses a year": (lambda: catlib.Model(lambda_j=10, ruin_level=0), 0.210514),
    "claims of one size": (
        lambda: Claims(x0=2, horizon=10, income=1.25, family=([1.0], [1.0])),
        0.2794364,
    ),
    "excess of loss": (
        lambda: Retention(x0=2, u_max=4.7, lambda_j=1, family=stats.expon()),
        0.001944,
    ),
    "little capital": (lambda: catlib.Model(x0=0.1, ruin_level=0), 0.983969),
}


def is_absent(name):
    return name.startswith("hurricanes") and not STORMS.exists()
