"""The simulator against the solver, closed forms and its own claimed coverage."""

import pickle
import tracemalloc

import numpy as np
import pytest
from general import Reinsured
from reference import CONSTANT_HEDGE, WEAK
from scipy import stats

import catlib
from catlib import Model, simulate
from catlib.experiments import cumulative_exposure, discounted_expenditure, mean_value
from catlib.montecarlo.market import finite_market


def close(estimate, exact, error=0.0):
    return abs(estimate.mean - exact) <= 3 * np.hypot(estimate.se, error)


def test_the_benchmark(benchmark):
    run = simulate(Model(), benchmark, paths=100_000, seed=42)
    assert close(run.cost, benchmark.value(1, 0)) and run.cost.se < 0.01 * run.cost.mean
    assert close(run.weak, *WEAK)


def test_the_bias_of_the_step_is_first_order(benchmark):
    coarse, fine = (simulate(Model(), benchmark, 20_000, steps=n) for n in (100, 200))
    for name, exact in ("expenditure", discounted_expenditure), ("exposure", cumulative_exposure):
        a, b = getattr(coarse, name), getattr(fine, name)
        assert not close(a, exact(benchmark))
        assert abs(2 * b.mean - a.mean - exact(benchmark)) < 3 * np.hypot(2 * b.se, a.se)


def coverage(model, exact, seeds, **options):
    runs = (simulate(model, 0.0, 1000, seed, **options) for seed in range(seeds))
    return np.mean([low <= exact <= high for low, high in (run.cost.interval for run in runs)])


def test_intervals_cover_a_closed_form():
    model = Model(r=0, sigma_i=0, omega=0, x0=-1, premium=0)  # so that the step has no bias
    exact = 2 * np.exp(-0.15) * (1.5**2 + 5 * (0.01 + model.jumps.moment(2)))
    assert 0.92 <= coverage(model, exact, 300, steps=4) <= 0.98


def test_intervals_cover_on_the_benchmark_and_plain_ones_do_not():
    exact = CONSTANT_HEDGE["cost_without_hedging"]
    assert 0.9 <= coverage(Model(), exact, 200, steps=50) <= 0.99
    assert coverage(Model(), exact, 40, steps=50, method="plain") < 0.7


@pytest.mark.parametrize("steps", [1, 50])
def test_the_bridge_gives_the_first_passage_law_at_any_step(steps):
    model = Model(lambda_j=0, r=0, premium=0.02, x0=0.7)
    spread = 0.1 * 5**0.5
    exact = stats.norm.cdf(-0.3 / spread) + np.exp(-0.8) * stats.norm.cdf(-0.1 / spread)
    assert close(simulate(model, 0, 40_000, steps=steps).weak, exact)


def test_quantile_and_shortfall_of_a_poisson_mixture():
    law = stats.rv_discrete(values=([0.5], [1.0]))()
    model = Model(family=law, r=0, premium=0, sigma_i=0)
    counts = np.arange(30)
    centres, chances, sd = 1.75 - 0.5 * counts, stats.poisson.pmf(counts, 1.5), 0.1 * 5**0.5
    x = np.linspace(-8, 4, 200_001)
    mass = chances @ stats.norm.pdf(x, centres[:, None], sd) * (x[1] - x[0])
    worst = np.cumsum(mass) <= 0.01
    runs = [simulate(model, 0, 4000, seed, steps=2) for seed in range(100)]
    for read, exact in (
        (lambda run: run.quantile(0.01), x[worst][-1]),
        (lambda run: run.expected_shortfall(0.01), x[worst] @ mass[worst] / mass[worst].sum()),
    ):
        scores = [(e.mean - exact) / e.se for e in map(read, runs)]
        assert abs(np.mean(scores)) < 0.4 and 0.75 < np.std(scores) < 1.3


@pytest.mark.parametrize(
    "changes",
    [
        {"pricing": "fixed", "lambda_j": 1.0, "y0": 0.3},
        {"tau_j": 0, "alpha": 2.5, "x0_sd": 0.3, "y0_sd": 0.2},
        {
            "family": stats.gamma(0.5, scale=0.6),
            "q": 1.5,
            "m": 1.5,
            "h": lambda u: 1 / (1 + u) ** 2,
        },
    ],
)
def test_other_models_agree_with_the_solver(changes):
    solved = catlib.solve(Model(**changes), tol=1e-2)
    assert close(simulate(solved.model, solved, 30_000, steps=250).cost, mean_value(solved))


def test_an_equilibrium_pays_its_coupling_and_a_deviation_costs_more():
    model = Model(x0=0.3, gamma_s=10, gamma_d=50, terminal_gamma_s=100, terminal_gamma_d=100)
    solved = catlib.equilibrium(model, tol=1e-2)
    own, other = (simulate(model, u, 20_000, steps=250, industry=solved) for u in (solved, 1.0))
    assert close(own.cost, solved.value(0.3, 0))
    assert (other.cost - own.cost).interval[0] > 0
    assert (own.weak.mean, own.weak.se) == (1, 0)


def test_results_depend_on_the_seed_and_not_on_the_threads(benchmark, monkeypatch):
    def cost(threads, seed):
        monkeypatch.setenv("CATLIB_THREADS", threads)
        return simulate(Model(), benchmark, 12_001, seed, steps=20).cost.mean

    assert cost("1", 1) == cost("3", 1) != cost("3", 2)


def test_common_random_numbers():
    a, b, same = (simulate(Model(), u, 4000, steps=50) for u in (0.7, 0.75, lambda x, y, t: 0.7))
    assert (a.cost - b.cost).se < a.cost.se / 5
    assert (a.cost - same.cost).mean == 0
    assert a.expenditure.se == 0
    np.testing.assert_array_equal(a.sample_paths(3).y, b.sample_paths(3).y)
    assert a.sample_paths(3).x.shape == (3, 51)


@pytest.mark.parametrize("kind", ["constant", "solution", "equilibrium", "own loss"])
def test_a_pickled_simulation_gives_the_same_figures_and_paths(kind, benchmark, stressed):
    model = Reinsured(ruin_level=0.5) if kind == "own loss" else Model()
    policy = {"solution": benchmark, "equilibrium": stressed}.get(kind, 0.5)
    run = simulate(model, policy, 200, steps=5)
    loaded = pickle.loads(pickle.dumps(run))
    assert (loaded.cost - run.cost).interval == (0, 0)
    assert loaded.exposure.mean == run.exposure.mean
    assert loaded.quantile(0.2).mean == run.quantile(0.2).mean
    np.testing.assert_array_equal(loaded.outcomes.cost, run.outcomes.cost)
    paths = pickle.loads(pickle.dumps(loaded.sample_paths(3)))
    np.testing.assert_allclose(paths.u, run.sample_paths(3).u, rtol=1e-12)
    np.testing.assert_allclose(paths.x, run.sample_paths(3).x, rtol=1e-12)


def test_memory_does_not_grow_with_paths_times_steps():
    simulate(Model(), 0.5, 10, steps=2)
    tracemalloc.start()
    simulate(Model(), 0.5, 10_000, steps=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 1000  # an eighth of one array of all states


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": 2.5}, r"hedges in \[0, u_max = 2\]"),
        ({"policy": lambda x, y, t: np.nan}, "but gave nan"),
        ({"policy": lambda x, y, t: 1 if x < 0 else 0}, "accepts arrays"),
        ({"policy": "optimal"}, "policy must be a solution"),
        ({"paths": 0}, "paths must be"),
        ({"paths": 10**13}, "GB of memory"),
        ({"seed": -1}, "seed must be"),
        ({"method": "fast"}, "method must be"),
        ({"industry": 0.5}, "industry must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(Model(), **({"policy": 0.5, "paths": 100} | arguments))


def test_what_cannot_be_trusted_is_said(benchmark):
    with pytest.warns(catlib.AccuracyWarning, match="outside the range of the policy"):
        run = simulate(Model(x0=50), benchmark, 100, method="plain")
    with pytest.raises(ValueError, match="use more paths"):
        run.quantile(0.005)


def test_the_finite_market_gap_is_the_insurers_own_weight(stressed):
    """With independent insurers the gap is exactly 1 / N of that of a market of one."""
    alone, five = (finite_market(stressed, n, 6000, steps=100) for n in (1, 5))
    assert close(five.cost, alone.cost.mean / 5, alone.cost.se / 5)
    assert five.cost.se < five.cost.mean / 10
    assert 1.5 < alone.distance.mean / five.distance.mean < 5**0.5
    assert pickle.loads(pickle.dumps(five)).distances["weak"].mean == five.distance.mean


@pytest.mark.parametrize("ruin_level", [None, 0.5])
def test_a_market_without_aggregates_is_its_mean_field(ruin_level):
    class Taxed(Model):
        def aggregates(self, x, y, u):
            return {}

        def coupling(self, t, x, y, u, means):
            return 0.1 * u

        def scarcity(self, means):
            return 1.5

    model = Taxed(ruin_level=ruin_level, horizon=1)
    industry = catlib.equilibrium(model, catlib.Grid.stretched(model, nt=4, nx=30, ny=4, nu=8))
    gap = finite_market(industry, 3, 100, steps=5)
    assert gap.cost.interval == pytest.approx((0, 0), abs=1e-12)
    assert gap.distance.mean == 0 and gap.distances == {}
