"""The default solver against reference tables, closed forms and its own finer levels."""

import numpy as np
import pytest
from reference import CONTROL, EQUILIBRIUM, X, Y
from scipy import integrate, stats

import catlib
from catlib import Model, ou
from catlib.experiments import constant_hedge, restart


@pytest.mark.parametrize("case", CONTROL.values(), ids=CONTROL)
def test_control_tables(case):
    solved = catlib.solve(Model(**case["changes"]))
    np.testing.assert_allclose(solved.value(X, Y), case["value"], rtol=1e-4)
    np.testing.assert_allclose(solved.hedge(X, Y), case["hedge"], atol=1e-3)
    assert abs(solved.value(X, Y) / case["value"] - 1).max() <= solved.error <= 1e-4


@pytest.mark.parametrize("case", EQUILIBRIUM.values(), ids=EQUILIBRIUM)
def test_equilibrium_tables(case):
    solved = catlib.equilibrium(Model(**case["changes"]))
    np.testing.assert_allclose(solved.value(X, Y), case["value"], rtol=1e-4)
    np.testing.assert_allclose(solved.hedge(X, Y), case["hedge"], atol=1e-3)
    assert solved.weak_moment(5) == pytest.approx(case["weak_moment_at_horizon"], rel=1e-4)
    assert solved.iterations == len(solved.residuals) <= 8 and solved.exploitability < 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_the_error_covers_the_distance_to_a_much_finer_solve(seed):
    rng = np.random.default_rng(seed)
    ranges = {
        "alpha": (1.5, 2.25), "lambda_j": (0.05, 0.5), "chi": (0.04, 1), "x0": (0.3, 2),
        "y0": (-0.3, 0.4), "sigma_x": (0.08, 0.3), "horizon": (1, 8), "tau_j": (0.05, 1),
    }  # fmt: skip
    fields = {name: rng.uniform(*ends) for name, ends in ranges.items()}
    model = Model(kappa=np.geomspace(0.05, 15, 6)[seed], **fields)
    solved, finer = catlib.solve(model), catlib.solve(model, tol=8e-6)
    assert solved.error <= 1e-4 and finer.error < solved.error / 2
    states = rng.uniform([-3, -0.5, 0], [3, 0.5, 0.9 * model.horizon], (40, 3)).T
    assert abs(solved.value(*states) / finer.value(*states) - 1).max() <= solved.error
    assert abs(solved.hedge(*states) - finer.hedge(*states)).max() <= solved.hedge_error


@pytest.mark.parametrize(
    "changes", [{}, {"tau_j": 0, "alpha": 2.2}, {"family": stats.lomax(3, scale=0.3)}]
)
def test_deep_in_deficit_the_cost_is_a_second_moment(changes):
    """Far below x_crit the kink is out of reach, so mean and variance give the cost."""
    model = Model(r=0, sigma_i=0, x0=-3, **changes)
    drift = model.premium - model.hedging_cost(0.7)
    variance = model.sigma_x**2 + model.jumps.moment(2) * np.exp(-1.4)

    def square(t):
        return np.exp(-model.delta * t) * ((3.5 - drift * t) ** 2 + variance * t)

    running = integrate.quad(lambda t: 4 * square(t) + np.exp(-0.03 * t) * 0.02 * 0.49, 0, 5)[0]
    assert constant_hedge(model, 0.7).value(-3, 0) == pytest.approx(
        running + 2 * square(5), rel=1e-6
    )


def test_the_hardest_corner_of_the_stated_range_agrees_with_simulation():
    model = Model(kappa=0.05, x0=0.3, gamma_s=200)
    solved = catlib.equilibrium(model)
    run = catlib.simulate(model, solved, paths=40_000)
    assert solved.error <= 1e-4 and abs(run.cost.mean - solved.value(0.3, 0)) < 3 * run.cost.se


@pytest.mark.parametrize(
    "changes", [{"lambda_j": 0}, {"omega": 0, "terminal_omega": 0}, {"gamma": 0}]
)
def test_a_useless_hedge_is_not_bought(changes):
    assert catlib.solve(Model(**changes)).hedge(X, Y).max() == 0


def test_the_terminal_condition_and_broadcasting(benchmark):
    np.testing.assert_allclose(benchmark.value(X, Y, 5), Model().terminal_cost(X, Y), atol=1e-10)
    assert isinstance(benchmark.hedge(1, 0), float)
    table = benchmark.hedge(X[..., None], Y[:, None], [0.0, 1.234])
    assert table.shape == (3, 4, 2) and table[2, 1, 1] == pytest.approx(
        benchmark.hedge(1.6, 0, 1.234)
    )


def test_a_later_date_is_a_shorter_horizon(benchmark):
    shorter = catlib.solve(Model(horizon=1.7))
    np.testing.assert_allclose(benchmark.value(X, Y, 3.3), shorter.value(X, Y), rtol=1e-4)
    np.testing.assert_allclose(benchmark.hedge(X, Y, 3.3), shorter.hedge(X, Y), atol=1e-3)


def test_outside_the_range_is_an_error_until_it_is_widened(benchmark):
    for state, name in ((1e6, 0), "x"), ((1, 1.2), "y"), ((1, 0, 5.1), "t"), ((np.nan, 0), "x"):
        with pytest.raises(ValueError, match=f"^{name} = .* outside the solved range"):
            benchmark.value(*state)
    assert catlib.solve(Model(), y_range=(0, 1.2)).value(1, 1.2) > ou.surge_value(Model(), 1.2)


def test_a_missed_tolerance_is_announced(monkeypatch):
    monkeypatch.setattr("catlib.highorder.refinement._MOST_WORK", 2e9)
    with pytest.warns(catlib.AccuracyWarning, match="not reached for the range") as caught:
        solved = catlib.solve(Model(sigma_x=0), x_range=(0, 1))
    assert solved.shortcoming == str(caught[0].message) and caught[0].filename == __file__
    assert solved.error > 1e-4


def test_a_restart_equals_a_new_solve(benchmark):
    model = Model(x0=0.4, y0=0.2, x0_sd=0.05, zeta=2)
    moved, solved = restart(benchmark, model), catlib.solve(model)
    assert moved.value(0.4, 0.2) == pytest.approx(solved.value(0.4, 0.2), rel=1e-4)
    assert moved.weak_moment(1) == pytest.approx(solved.weak_moment(1), rel=1e-4)
    assert benchmark.weak_moment(0) == 0
    with pytest.raises(ValueError, match="chi moves the hedge"):
        restart(benchmark, Model(chi=1))
