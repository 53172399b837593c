"""Closure at ruin and seasons, in all three engines."""

import classics
import numpy as np
import pytest
from closure import CASES, EXPECTED, Owned, Seasonal
from general import Base, X, Y
from scipy import stats

import catlib
from catlib import Grid, Model
from catlib import experiments as ex


@pytest.fixture(scope="module")
def solved():
    return {name: catlib.solve(model) for name, model in CASES.items()}


@pytest.mark.parametrize("name", CASES)
def test_the_reference_cases(name, solved):
    ours, expected = solved[name], EXPECTED[name]
    assert abs(ours.value(X, Y) / expected["value"] - 1).max() <= min(ours.error, 1e-4)
    if "hedge" in expected:
        np.testing.assert_allclose(ours.hedge(X, Y), expected["hedge"], atol=1e-3)
        assert ours.ruin_probability(5) == pytest.approx(expected["ruin_probability"][1][1], 1e-3)


@pytest.mark.parametrize("name", ["deficit_paid", "june_to_november"])
def test_the_other_engines_agree(name, solved):
    model, best = CASES[name], solved[name]
    exact = np.array([best.value(1, 0), best.ruin_probability(5)])
    run = catlib.simulate(model, best, 40_000, steps=120)
    assert (
        abs(exact - [run.cost.mean, run.ruin.mean]) <= 3 * np.array([run.cost.se, run.ruin.se])
    ).all()

    grids = (Grid.stretched(model, nt=60 * k, nx=80 * k, ny=6 * k, nu=20) for k in (1, 2))
    results = (catlib.solve(model, grid) for grid in grids)
    coarse, fine = (np.array([on.value(1, 0), on.ruin_probability(5)]) for on in results)
    assert (abs(fine - exact) <= 0.7 * abs(coarse - exact)).all()
    np.testing.assert_allclose(2 * fine - coarse, exact, rtol=0.012)


def test_the_chance_of_first_passage_at_every_date():
    model, dates = classics.first_passage()[0], np.array([1.0, 2.5, 5.0])
    exact = classics.passage_chance(1, 0.1, 0.5, dates)
    np.testing.assert_allclose(catlib.solve(model).ruin_probability(dates), exact, rtol=3e-3)
    law = catlib.population(model, 0.0, Grid.stretched(model, nt=20, nx=300, ny=2, nu=1))
    np.testing.assert_allclose(law.ruin_probability(dates), exact, rtol=0.04)
    assert (
        law.mass[-1].sum() == pytest.approx(1 - law.ruin_probability(5)) and law.mass_error < 1e-11
    )


@pytest.mark.parametrize("name", ["first_passage", "cramer_lundberg", "perturbed_cramer_lundberg"])
def test_two_steps_of_a_simulation_miss_no_crossing(name):
    """The coefficients are constant, so a step of any length must be exact."""
    model, exact = classics.CLASSICS[name]()
    cost = catlib.simulate(model, 0.0, 200_000, steps=2).cost
    assert abs(cost.mean - exact) < 3 * cost.se < 0.02 * exact


def test_without_diffusion_a_hedge_may_turn_the_drift_into_the_barrier():
    """Staying open costs 1 a year and closure nothing, so the firm runs down as fast as pays."""
    model = classics.ruin(
        drift=lambda x, y, u: 0.2 - u,
        running_cost=lambda x, y, u: 1 + u**2,
        terminal_cost=lambda x, y: slope * x,
        cost_at_ruin=lambda x, y: 0.0,
        sigma_x=0.0, horizon=1.5,
    )  # fmt: skip
    slope = 2 * (0.2 + np.hypot(0.2, 1))  # the least of (1 + u^2) / (u - 0.2), at u = slope / 2
    assert catlib.solve(model).value(1, 0) == pytest.approx(slope, rel=1e-4)


def test_a_far_ruin_level_and_a_factor_of_one_give_the_benchmark_back(benchmark):
    class Even(Model):
        def arrival_factor(self, t):
            return 1

    far = catlib.solve(Model(ruin_level=-300), tol=1e-3)
    assert far.value(1, 0) == pytest.approx(benchmark.value(1, 0), rel=1e-4)
    assert far.ruin_probability(5) < 1e-5 and benchmark.ruin_probability(5) == 0
    assert catlib.solve(Even()).value(1, 0) == pytest.approx(benchmark.value(1, 0), rel=1e-6)
    assert catlib.simulate(Even(), 1, 99).cost.mean == pytest.approx(
        catlib.simulate(Model(), 1, 99).cost.mean
    )


def test_a_closed_firm_has_its_cost_at_ruin_and_no_hedge(solved):
    model = CASES["deficit_paid"]
    for result in (
        solved["deficit_paid"],
        catlib.solve(model, Grid.stretched(model, nt=5, nx=40, ny=4, nu=4)),
    ):
        np.testing.assert_allclose(result.value([-1.5, 0], 0.1, 2), [17.5, 10])
        assert not result.hedge([-1.5, 0], 0.1, 2).any()


def test_a_law_that_straddles_the_ruin_level_is_partly_closed_at_once():
    model = Owned(x0=0.2, x0_sd=0.2, liable=2, horizon=1)
    best = catlib.solve(model, tol=1e-3)
    run = catlib.simulate(model, best, 40_000, steps=100)
    assert best.ruin_probability(0) == pytest.approx(stats.norm.cdf(-1), rel=1e-2)
    assert abs(ex.mean_value(best) - run.cost.mean) < 3 * run.cost.se
    assert abs(best.ruin_probability(1) - run.ruin.mean) < 3 * run.ruin.se


def test_closed_firms_count_as_zero_in_an_equilibrium():
    class Counted(Owned):
        def aggregates(self, x, y, u):
            return super().aggregates(x, y, u) | {"open": 1.0}

        def coupling(self, t, x, y, u, means):
            return 0.5 * (1 - means["open"])  # the survivors pay for the others

    model = Counted(x0=0.2, horizon=2, sigma_x=0.2)
    game = catlib.equilibrium(model, tol=1e-3)
    assert (
        game.mean("open", 2) == pytest.approx(1 - game.ruin_probability(2))
        and game.mean("open", 2) < 0.8
    )
    run = catlib.simulate(model, game, 20_000, steps=100)
    assert abs(run.cost.mean - game.value(0.2, 0)) < 3 * run.cost.se
    grid = catlib.equilibrium(model, Grid.stretched(model, nt=40, nx=200, ny=4, nu=8), tol=1e-4)
    assert grid.mean("open", 2) == pytest.approx(game.mean("open", 2), rel=0.03)
    assert ex.finite_market(game, 20, 200, steps=20).distances["open"].mean < 0.15


@pytest.mark.parametrize("pricing", ["compensated", "fixed"])
def test_a_smooth_season_with_price_jumps_has_its_exact_moments(pricing):
    def factor(t):
        return 2 * np.sin(t) ** 2 + t

    model = classics.problem(
        arrival_factor=factor,
        loss=lambda y, z, u: z,
        price_jump=lambda z: 0.2,
        running_cost=lambda x, y, u: x**2,
        terminal_cost=lambda x, y: y,
        family=([0.5], [0.8]), pricing=pricing, kappa=1.0, horizon=2.0, u_max=0.0,
    )  # fmt: skip

    def second_moment(t):
        storms = classics.quad(factor, 0, t)
        gain = 0.4 * (t * classics.quad(factor, 0, 2) / 2 - storms) * (pricing == "fixed")
        return (1 + gain) ** 2 + 0.01 * t + 0.2 * storms

    exact = classics.quad(second_moment, 0, 2) + classics.quad(
        lambda t: 0.16 * factor(t) * np.exp(t - 2), 0, 2
    )
    best = catlib.solve(model)
    assert best.value(1, 0) == pytest.approx(exact, rel=1e-4)
    assert best.exposure(1.0) == pytest.approx(0.2 * factor(1.0), rel=1e-4)
    cost = catlib.simulate(model, 0.0, 20_000, steps=100).cost
    assert abs(cost.mean - exact) < 3 * cost.se
    on_grid = catlib.solve(model, Grid.stretched(model, nt=100, nx=300, ny=20, nu=1))
    assert on_grid.value(1, 0) == pytest.approx(exact, rel=0.03)


def test_a_sweep_varies_the_ruin_level_and_the_season(solved):
    table = catlib.sweep(Owned(), {"ruin_level": [0.0, None]}, workers=1)
    assert table.ruin_probability.tolist() == [solved["stake_lost"].ruin_probability(5), 0]
    table = catlib.sweep(Seasonal(), {"months": [6.0]}, workers=1)
    assert table.value[0] == pytest.approx(solved["june_to_november"].value(1, 0))


def test_outcomes_give_the_simulations_own_figures():
    run = catlib.simulate(CASES["deficit_paid"], 0.3, 20_000, steps=20)
    paths = run.outcomes
    assert (paths.x[paths.ruined] <= 0).all() and (paths.x[~paths.ruined] > 0).all()
    assert (paths.weight * paths.ruined).mean() == pytest.approx(run.ruin.mean)
    assert (paths.weight * paths.cost).mean() == pytest.approx(run.cost.mean, abs=run.cost.se)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Model(ruin_level=1), "x0 = 1 is not above ruin_level"),
        (lambda: Model(ruin_level=np.nan), "ruin_level must be a finite number"),
        (
            lambda: classics.problem(arrival_factor=np.cos, horizon=3.0),
            "arrival_factor must not be negative",
        ),
        (lambda: classics.ruin(cost_at_ruin=lambda x, y: np.log(x)), "cost_at_ruin returned"),
    ],
)
@pytest.mark.parametrize(
    "engine", [catlib.solve, lambda m: catlib.simulate(m, 0, 10), lambda m: catlib.population(m, 0)]
)
def test_bad_input_is_named(model, message, engine):
    with pytest.raises(ValueError, match=message):
        engine(model())


def test_no_method_but_the_cost_at_ruin_is_asked_about_a_closed_firm():
    model = classics.ruin(
        ruin_level=0.2, running_cost=lambda x, y, u: np.log(x) ** 2, sigma_x=0.4, lambda_j=0.3
    )
    assert catlib.cross_check(model).verdicts == {"monotone": "agrees", "simulation": "agrees"}


@pytest.mark.parametrize("grid", [None, Grid.stretched(Base(), nt=5, nx=40, ny=6, nu=8)])
@pytest.mark.parametrize("model", [Base(), Owned()])
def test_a_plot_shows_the_solution(model, grid):
    from matplotlib import pyplot

    result = catlib.solve(model, grid) if grid else catlib.solve(model, tol=1e-3)
    figure = result.plot(t=1.0)
    for panel, read in zip(figure.axes, (result.hedge, result.value), strict=True):
        x, drawn = panel.lines[1].get_data()
        assert drawn[-1] == pytest.approx(read(x[-1], 0, 1.0)) and panel.get_xlabel()
    pyplot.close(figure)
    with pytest.raises(ValueError, match="t = 9 is outside"):
        result.plot(t=9)


@pytest.mark.parametrize("power, drift", [(0.25, 0.0), (0.5, 0.0), (0.5, 0.2), (0.5, 0.8), (1, 0)])
def test_a_volatility_that_vanishes_at_the_ruin_level_follows_fellers_test(power, drift):
    """X is a power of a Bessel process, whose time to reach 0 has an inverse gamma law."""
    model = classics.ruin(
        drift=lambda x, y, u: drift, volatility=lambda x, y, u: x**power, horizon=2.0, u_max=0.0
    )
    shape = (1 - 2 * drift) / (2 - 2 * power) if power < 1 else 0.0
    exact = stats.gamma.sf(1 / (4 * (1 - power) ** 2), shape) if shape > 0 else 0.0
    assert catlib.solve(model, tol=1e-3).value(1, 0) == pytest.approx(exact, rel=1e-3, abs=1e-9)


def test_a_firm_that_can_switch_its_noise_off_is_never_closed():
    model = classics.ruin(
        drift=lambda x, y, u: 0.1 + 0.2 * u,
        volatility=lambda x, y, u: 0.5 * u,
        terminal_cost=lambda x, y: np.exp(-x),
        cost_at_ruin=lambda x, y: 3.0,
        x0=0.1, u_max=1.0, horizon=1.0,
    )  # fmt: skip
    best = catlib.solve(model, tol=1e-2)
    on_grid = catlib.solve(model, Grid.stretched(model, nt=50, nx=300, ny=2, nu=20))
    assert best.value(0.1, 0) == pytest.approx(on_grid.value(0.1, 0), rel=1e-2)
    assert best.ruin_probability(1.0) < 1e-4


def test_a_firm_beside_the_ruin_level_is_open_at_first():
    best = catlib.solve(classics.first_passage()[0].replace(x0=0.002))
    assert best.ruin_probability(0.0) < 1e-12


def test_a_sudden_rise_in_the_chance_of_ruin_is_not_read_in_silence():
    model = classics.ruin(drift=lambda x, y, u: -0.5, sigma_x=0.0, horizon=3.0, u_max=0.0)
    with pytest.warns(catlib.AccuracyWarning, match="chance of ruin"):
        catlib.solve(model).ruin_probability([1.9, 2.1])  # every firm is closed at t = 2
