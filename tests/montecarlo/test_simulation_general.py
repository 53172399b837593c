"""The simulator on general models, against closed forms; its tables and its accelerator."""

import copy
import math
import os
import subprocess
import sys
from functools import cached_property

import numpy as np
import pytest
from general import EXPECTED, MARKETS, SINGLE, Base, BuildersMarket, event_table, small_marks
from scipy import special, stats
from scipy.integrate import quad
from scipy.interpolate import interpn

import catlib
from catlib import Model, simulate
from catlib.experiments import finite_market
from catlib.model.families import Events
from catlib.model.survey import Survey
from catlib.montecarlo import loops
from catlib.montecarlo.lookup import with_tables
from catlib.montecarlo.plan import Plan


def close(estimate, exact, precision):
    """Within three standard errors, of which one is at most ``precision`` of the exact figure."""
    return abs(estimate.mean - exact) <= 3 * estimate.se <= 3 * precision * abs(exact)


@pytest.mark.parametrize("name", SINGLE | MARKETS)
def test_the_reference_cases(name):
    model = (SINGLE | MARKETS)[name]
    solved = (catlib.equilibrium if name in MARKETS else catlib.solve)(model, tol=1e-2)
    paths = 50_000 if name == "reinsurance" else 20_000  # its cost is small, and its error is not
    run = simulate(model, solved, paths, steps=150)
    assert close(run.cost, EXPECTED[name]["value"][1][1], 0.02)


def integral(function, model, low=0.0):
    ends = [low, 0.1, 0.5, 1, 4.5, 50, 1000]
    pieces = zip(ends, ends[1:], strict=False)
    return sum(quad(lambda z: function(z) * model.jumps.density(z), *p)[0] for p in pieces)


class Moment(Model):
    """The cost is E (X - x0)^i Y^j at the horizon, and the step has no bias."""

    i: int = 0
    j: int = 0
    r = premium = delta = 0.0

    def drift(self, x, y, u):
        return 0.0

    def running_cost(self, x, y, u):
        return 0.0

    def terminal_cost(self, x, y):
        return (x - self.x0) ** self.i * y**self.j


class Surging(Moment):
    def price_jump(self, z):
        return z / (1 + z)

    def loss(self, y, z, u):
        return z


class Layered(Moment):
    def loss(self, y, z, u):
        gross = super().loss(y, z, u)
        return gross - np.clip(gross - 0.5, 0, 4)


def swarm(z):
    """Infinite activity in which the marks that are too small to draw carry most of the risk."""
    return 0.2 * z**-1.9 * np.exp(-20 * z) + 1e-3 * z**-1.9 * np.exp(-z)


@pytest.mark.parametrize("family", ["pareto", swarm])
def test_price_jumps_decay_within_their_step(family):
    model = Surging(family=family, kappa=2, horizon=1, sigma_i=0.01, sigma_x=0.01)
    low = 0.05 if family == "pareto" else 0.0
    once, twice = -math.expm1(-2) / 2, -math.expm1(-4) / 4
    mean = once * integral(lambda z: z / (1 + z), model, low)
    variance = twice * (0.01**2 + integral(lambda z: (z / (1 + z)) ** 2, model, low))
    covariance = -once * integral(lambda z: z * z / (1 + z), model, low)
    for i, j, exact in (0, 1, mean), (0, 2, mean**2 + variance), (1, 1, covariance):
        run = simulate(model.replace(i=i, j=j), 0, 100_000, steps=2)
        assert close(run.cost, exact, 0.07)


def test_a_nonlinear_loss_is_taken_event_by_event():
    model = Layered(i=2, sigma_i=0, lambda_j=3)
    run = simulate(model, 0, 40_000, steps=1, p=3)
    moment = {k: integral(lambda z, k=k: model.loss(0, z, 0) ** k, model, 0.05) for k in (2, 3)}
    assert close(run.cost, 5 * (0.01 + moment[2]), 0.01)
    assert run.exposure.mean == pytest.approx(5 * moment[3], rel=1e-4)


def test_the_compensator_of_a_nonlinear_loss_follows_the_price_and_the_hedge():
    model = Layered(i=1, sigma_i=1.0, kappa=1, lambda_j=3)
    run = simulate(model, lambda x, y, t: 1 + np.tanh(x - y), 40_000, steps=5)
    assert abs(run.cost.mean) < 3 * run.cost.se < 0.03

    plan = with_tables(Plan(Survey(model), 0.2, 10, 5, 2.0, None))
    y = np.array([0.123, -0.31, 9.0, 0.0])  # the last two states are beyond the table
    u = np.array([0.2, 0.2, 0.2, 1.9])
    for k, income in enumerate(plan.rates(y, u)[0]):
        ends = np.sort([0.05, 1000, *np.maximum(np.array([0.5, 4.5]) * np.exp(u[k] - y[k]), 0.05)])
        z = np.unique([np.geomspace(a, b, 4001) for a, b in zip(ends, ends[1:], strict=False)])
        exact = np.trapezoid(model.loss(y[k], z, u[k]) * model.jumps.density(z), z)
        assert income == pytest.approx(exact, rel=3e-4)


@pytest.mark.parametrize("kind", [Moment, Surging])
def test_infinite_activity_keeps_the_variance_of_its_small_marks(kind):
    model = kind(i=2, family=swarm, sigma_i=0, sigma_x=0, horizon=1)
    variance = special.gamma(1.1) * (0.2 * 20**-1.1 + 1e-3)
    run = simulate(model, 0, 100_000, steps=1)
    assert close(run.cost, variance, 0.01)
    assert run.exposure.mean == pytest.approx(variance, rel=1e-4)
    with pytest.raises(ValueError, match="exposure of order p = 1 is infinite"):
        _ = simulate(Moment(family=small_marks), 0, 4, steps=1, p=1).exposure


def test_a_table_of_fifty_thousand_events():
    marks, rates = event_table(50_000)
    run = simulate(Moment(i=2, family=(marks, rates), sigma_i=0), 0, 40_000, steps=1)
    assert close(run.cost, 5 * (0.01 + rates @ marks**2), 0.01)


def test_overridden_ingredients_and_a_negative_cost_that_knows_the_time():
    class Own(Model):
        r = premium = delta = sigma_i = 0.0

        @cached_property
        def jumps(self):
            return Events([0.4], [2.0])

        def retention(self, u):
            return 1 / (1 + u)

        def hedging_cost(self, u):
            return 0.1 * u

        def loss_income(self, y, u, mean_mark=None):
            return 1.0

        def volatility(self, x, y, u):
            return 0.1 + 0.1 * np.abs(x)

        def running_cost(self, x, y, u, t):
            return self.hedging_cost(u) - t

        def terminal_cost(self, x, y):
            return -x

    run = simulate(Own(), 1.0, 20_000, steps=10)
    assert close(run.cost, 0.5 - 12.5 - (1 + 5 * (1.0 - 0.1 - 0.4)), 0.001)
    assert (run.expenditure.mean, run.exposure.mean) == pytest.approx((0.5, 5 * 2 * 0.2**2))


def test_a_cost_that_levels_off():
    class Ruin(Moment):
        def terminal_cost(self, x, y):
            return x < 0

    model = Ruin(family=([0.5], [0.3]), sigma_i=0)
    counts = np.arange(30)
    exact = stats.poisson.pmf(counts, 1.5) @ stats.norm.cdf(0, 1.75 - 0.5 * counts, 0.1 * 5**0.5)
    assert close(simulate(model, 0, 40_000, steps=1).cost, exact, 0.02)


def test_a_drift_that_outruns_the_step_is_reported():
    class Dividends(Model):
        def drift(self, x, y, u):
            return 0.1 - 30 * np.maximum(x - 1.2, 0)

    with pytest.warns(catlib.AccuracyWarning, match="well over steps=15"):
        simulate(Dividends(), 0, 10, steps=20)


class Stated:
    """A solution whose hedge is a formula."""

    x_range, y_range = (-100.0, 100.0), (-1.0, 1.0)

    def __init__(self, model, rule):
        self.model, self.value, self.hedge = model, rule, rule


@pytest.mark.parametrize(
    "rule",
    [
        lambda x, y, t: 2.0 * (x + 0 * y > 20.2),
        lambda x, y, t: 2.0 * (y + 0 * x > 0.03),
        lambda x, y, t: 1 + np.sin(5 * t + 0 * x * y),
    ],
)
def test_the_table_follows_a_hedge_that_switches_far_from_x_crit(rule):
    model = Model(x0=20, r=0)
    table, direct = (simulate(model, u, 2000, steps=50) for u in (Stated(model, rule), rule))
    assert table.expenditure.mean == pytest.approx(direct.expenditure.mean, rel=0.02)
    assert np.abs(table.sample_paths(50).u - direct.sample_paths(50).u).mean() < 0.02


def test_a_hedge_that_no_table_can_follow_is_reported():
    noise = Stated(Model(), lambda x, y, t: 1 + np.sin(1e6 * (x + y)))
    with pytest.warns(catlib.AccuracyWarning, match="hedge is so rough"):
        simulate(Model(), noise, 10, steps=20)


@pytest.mark.parametrize("version", ["plain", "compiled"])
def test_a_lookup_is_scipys_and_constant_beyond_its_table(version):
    if version == "compiled":
        pytest.importorskip("numba")
        assert loops.compiled() is not loops.PLAIN
    own = loops.compiled() if version == "compiled" else loops.PLAIN
    rng = np.random.default_rng(0)
    tables = rng.random((3, 7, 5))
    y, u = np.hstack([[[-1.0, 2.0], [0.0, 0.5]], rng.normal(size=(2, 1000))])
    found = own.bilinear(tables, y, u, (-1.0, 2.0), (0.0, 0.5))
    nodes = np.linspace(-1, 2, 7), np.linspace(0, 0.5, 5)
    exact = [interpn(nodes, table, (y.clip(-1, 2), u.clip(0, 0.5))) for table in tables]
    np.testing.assert_allclose(found, exact, atol=1e-10)


@pytest.mark.parametrize(
    "obstacle",
    [
        "sys.modules['numba'] = None",
        "from numba.core import caching; caching.CacheImpl._locator_classes = []",
    ],
)
def test_small_runs_need_neither_numba_nor_threads_and_large_ones_no_cache(obstacle):
    if "import" in obstacle:
        pytest.importorskip("numba")
    program = f"""
import sys, threading, catlib
from catlib.montecarlo import loops, plan
solved = catlib.solve(catlib.Model(), tol=1e-2)
threading.Thread.start = None
small = catlib.simulate(solved.model, solved, 20_000, steps=5).cost.mean
assert "numba" not in sys.modules
{obstacle}
plan._WORTH_COMPILING = 0
assert abs(catlib.simulate(solved.model, solved, 20_000, steps=5).cost.mean - small) < 1e-12
assert loops.compiled.cache_info().currsize
"""
    environment = os.environ | {"CATLIB_THREADS": "1", "CATLIB_PROGRESS": "0"}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)


@pytest.fixture(scope="module")
def builders():
    return catlib.equilibrium(BuildersMarket(slope=3, gamma_s=0, sigma_i=0.8, kappa=2), tol=1e-2)


def test_a_market_of_one_makes_its_own_scarcity_and_a_large_one_does_not(builders):
    class Alone(Base):
        def loss(self, y, z, u):
            return super().loss(y, z, u) * (1 + 3 * self.retention(u))

    def hedge(x, y, t):  # a function brings no industry with it
        return builders.hedge(np.clip(x, *builders.x_range), np.clip(y, *builders.y_range), t)

    alone, many = (finite_market(builders, n, 8000, steps=20) for n in (1, 16))
    own, field = (
        simulate(m, u, 8000, steps=20)
        for m, u in [(Alone(sigma_i=0.8, kappa=2), hedge), (builders.model, builders)]
    )
    gap = own.cost - field.cost
    assert abs(alone.cost.mean - gap.mean) < 3 * np.hypot(alone.cost.se, gap.se) < abs(gap.mean)
    assert abs(many.cost.mean) < abs(alone.cost.mean) / 5
    assert 2 < alone.distances["demand"].mean / many.distances["demand"].mean < 4.5


def test_a_market_whose_model_takes_one_mean_at_a_time(builders):
    class Scalar(BuildersMarket):
        def scarcity(self, means):
            return max(super().scarcity(means), 1.0)

        def coupling(self, t, x, y, u, means):
            return np.max(means["demand"]) * u  # wrong, and silently so, for several markets

    class Together(BuildersMarket):
        def coupling(self, t, x, y, u, means):
            return means["demand"] * u

    costs = []
    for kind in Scalar, Together:
        industry = copy.copy(builders)
        industry.model = kind(slope=3, gamma_s=0)
        costs.append(finite_market(industry, 3, 40, steps=10).cost.mean)
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


def test_an_industry_of_several_types():
    types = [BuildersMarket(), BuildersMarket(x0=0.4, chi=0.4)]
    industry = catlib.equilibrium(types, shares=[0.5, 0.5], tol=1e-2)
    run = simulate(types[0], industry[0], 20_000, steps=100)
    assert close(run.cost, industry[0].value(1, 0), 0.01)
    given = (
        simulate(types[1], 0.5, 10, steps=5, industry=i) for i in (industry, industry[1], None)
    )
    whole, member, alone = (run.cost.mean for run in given)
    assert whole == member != alone
    with pytest.raises(ValueError, match=r"choose one, such as policy\[0\]"):
        simulate(types[0], industry)
    with pytest.raises(ValueError, match="one of several types"):
        finite_market(industry[0], 5)
