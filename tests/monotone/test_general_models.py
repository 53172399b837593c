"""The monotone scheme on the general model: it converges, to first order, to the right value."""

import math
from functools import partial

import numpy as np
import pytest
from general import EXPECTED, MARKETS, SINGLE, Base, DemandSurge, Reinsured, X, small_marks
from scipy.special import lambertw
from test_scheme import check_monotone, stretched

import catlib
from catlib import Grid
from catlib.model.survey import Survey
from catlib.monotone.chain import Chain

YEARS = [1, 2, 3, 4]


def on_two_grids(model, solver=catlib.solve, nt=10, nx=80, ny=6, nu=20):
    grids = (stretched(model, nt=nt * n, nx=nx * n, ny=ny * n, nu=nu) for n in (1, 2))
    return [solver(model, grid) for grid in grids]


@pytest.mark.parametrize("name", SINGLE | MARKETS)
def test_the_reference_cases(name):
    model, expected = (SINGLE | MARKETS)[name], EXPECTED[name]
    solver = catlib.solve if name in SINGLE else partial(catlib.equilibrium, tol=1e-4)
    coarse, fine = on_two_grids(model, solver)
    value, hedge = (np.array(expected[key])[:, 1:2] for key in ("value", "hedge"))
    errors = [solved.value(X, 0) / value - 1 for solved in (coarse, fine)]
    assert (errors[0] > 1.7 * errors[1]).all() and (errors[1] > 0).all()
    assert abs(2 * errors[1] - errors[0]).max() < 0.012
    np.testing.assert_allclose(fine.hedge(X, 0), hedge, atol=0.06 if name in SINGLE else 0.02)
    for key, means in expected.get("means", {}).items():
        limit = 2 * fine.mean(key, YEARS) - coarse.mean(key, YEARS)
        np.testing.assert_allclose(limit, means, rtol=0.02 if key == "weak" else 0.005)


class Quadratic(Base):
    """The closed form, centred away from x_crit. With no drift, V = A(t) (x - 3)^2 + B(t)."""

    x0, r, premium, sigma_i, delta, horizon = 3.0, 0.0, 0.0, 0.0, 0.0, 2.0

    def drift(self, x, y, u):
        return 0.0

    def running_cost(self, x, y, u):
        return self.hedging_cost(u) + (x - 3) ** 2

    def terminal_cost(self, x, y):
        return 2 * (x - 3) ** 2


@pytest.mark.parametrize(
    "family, nx", [("pareto", 100), (([0.25], [2.0]), 300), (small_marks, 100)]
)
def test_the_closed_form(family, nx):
    model, t = Quadratic(family=family), np.linspace(0, 2, 2001)
    a, variance = 4 - t, model.jumps.moment(2)
    hedge = lambertw(4 * a * variance / model.chi).real / 2
    rate = model.hedging_cost(hedge) + a * (model.sigma_x**2 + variance * np.exp(-2 * hedge))
    coarse, fine = on_two_grids(model, nx=nx, ny=2, nu=40)
    limit = 2 * fine.value(3, 0) - coarse.value(3, 0)
    assert limit == pytest.approx(np.trapezoid(rate, t), rel=0.01)
    np.testing.assert_allclose(fine.hedge([2.5, 3, 3.5], 0), hedge[0], atol=0.05)


class BendsElsewhere(Base):
    x0, premium = 10.4, -0.2

    def running_cost(self, x, y, u):
        return self.hedging_cost(u) + 4 * np.maximum(10 - x, 0) ** 2


class LevelsOffAndGains(Base):
    def running_cost(self, x, y, u, t):
        return self.hedging_cost(u) + (2 + np.sin(t)) * np.minimum(self.shortfall(x), 1) ** 2

    def terminal_cost(self, x, y):
        return -np.tanh(x) / 10


class OwnIncome(Base):
    def loss_income(self, y, u, mean_mark=None):
        return 0.02 + 0.01 * u


class FallingPrices(Base):
    kappa = 1.0

    def price_jump(self, z):
        return -0.3


@pytest.mark.parametrize(
    "model",
    [
        BendsElsewhere(),
        LevelsOffAndGains(),
        OwnIncome(),
        FallingPrices(),
        Reinsured(pricing="fixed", u_max=1),
        DemandSurge(family=lambda z: 0.03 * z**-1.7 * np.exp(-z)),
        Base(x0=1e6, x_crit=5e5, premium=8e4, sigma_x=1e5, z_min=5e4, tau_j=1e-7, chi=1e-3),
    ],
    ids=lambda model: type(model).__name__,
)
def test_other_models_against_the_default_solver(model):
    coarse, fine = on_two_grids(model, nx=100)
    limit = 2 * fine.value(model.x0, 0) - coarse.value(model.x0, 0)
    assert limit == pytest.approx(catlib.solve(model, tol=1e-2).value(model.x0, 0), rel=0.015)


def test_the_stretched_grid_is_finest_where_the_cost_bends():
    for model, bend in (BendsElsewhere(), 10), (SINGLE["own_costs"], 0.5), (Quadratic(), 3):
        x = Grid.stretched(model).x
        assert x[np.diff(x).argmin()] == pytest.approx(bend, abs=0.03)


def test_lost_variance_follows_the_loss():
    grid, jumps = Grid.paper(), Base().jumps
    assert grid.lost_variance(Base()) == pytest.approx(jumps.moment(2, 2.0) / jumps.moment(2))
    capped = Reinsured(cover=math.inf)  # no loss is clamped, but marks above 20 are cut off
    total = jumps.moment(2) - jumps.moment(2, 0.5) + jumps.moment(0, 0.5) / 4
    assert grid.lost_variance(capped) == pytest.approx(jumps.moment(0, 20) / 4 / total, rel=0.01)


@pytest.mark.parametrize("name", SINGLE | MARKETS)
def test_the_chain_is_monotone_and_has_the_drift_of_the_model(name):
    model, rng = (SINGLE | MARKETS)[name], np.random.default_rng(0)
    y = np.array([-0.5, -0.3, 0.0, 0.15, 0.5, 0.9])
    chain = Chain(Survey(model, coupled=True), Grid(x=np.sinh(np.linspace(-7, 2, 40)), y=y, nu=6))
    policy, means = rng.integers(7, size=chain.shape), chain.equations.typical_means
    generator = chain.generator(policy, means)
    check_monotone(generator, chain.grid)
    x, y = np.meshgrid(chain.grid.x, y)
    pull = model.kappa * -y + np.sum(chain.marks.rates * model.price_jump(chain.marks.z))
    for state, drift in (x, model.drift(x, y, chain.controls[policy])), (y, pull):
        moved = (generator @ state.ravel()).reshape(chain.shape)
        np.testing.assert_allclose(moved[1:-1, 5:-1], drift[1:-1, 5:-1], atol=1e-9)


def test_prices_drift_by_the_mean_of_infinitely_many_small_jumps():
    class Creeping(Base):
        def price_jump(self, z):
            return z

    model = Creeping(family=lambda z: 0.01 * z**-1.9 * np.exp(-50 * z))
    grid = Grid.uniform(nx=10, ny=20, y_range=(-1, 1), nu=1, z_max=1)
    moved = Chain(Survey(model), grid).generator(0) @ np.repeat(grid.y, grid.x.size)
    assert moved[moved.size // 2] == pytest.approx(0.01 * math.gamma(0.1) / 50**0.1, rel=1e-3)


def test_a_fault_on_the_grid_names_the_method_and_the_state():
    class Holed(Base):
        def volatility(self, x, y, u):
            return np.where(abs(x - 2) < 0.2, np.nan, 0.1)

    with pytest.raises(ValueError, match=r"volatility returned nan at x = [12]\."):
        catlib.solve(Holed(), Grid.stretched(Base(), nt=4, nx=80, ny=4, nu=4))
