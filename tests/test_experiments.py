"""Constant hedges, exposures, the first-order condition and the planner."""

import numpy as np
import pytest
from reference import CONSTANT_HEDGE

import catlib
from catlib import Grid, Model
from catlib import experiments as ex
from catlib.industry import Industry


def test_constant_hedges():
    best, none = ex.best_constant_hedge(Model()), ex.constant_hedge(Model(), 0)
    assert ex.initial_hedge(best) == pytest.approx(CONSTANT_HEDGE["best_hedge"], abs=1e-3)
    assert ex.initial_value(best) == pytest.approx(CONSTANT_HEDGE["best_cost"], rel=1e-4)
    assert ex.initial_value(none) == pytest.approx(CONSTANT_HEDGE["cost_without_hedging"], rel=1e-4)


@pytest.mark.parametrize("p", [2, 3])
def test_exposure_and_expenditure_of_a_constant_hedge_are_closed_form(p):
    model = Model(y0=0.3, kappa=1)
    held = ex.constant_hedge(model, 0.5)
    exact = np.exp(-0.5 * p) * ex.unhedged_exposure(model, p)
    assert ex.cumulative_exposure(held, p) == pytest.approx(exact, rel=1e-5)
    assert ex.discounted_expenditure(held) == pytest.approx(
        0.005 * -np.expm1(-0.15) / 0.03, rel=1e-5
    )


@pytest.mark.parametrize("changes", [{}, {"pricing": "fixed"}, {"h": lambda u: 1 / (1 + u)}])
def test_the_first_order_condition(changes):
    solved = catlib.solve(Model(**changes))
    for state in (0.4, 0.2), (1, 0), (1.6, -0.2):
        cost, benefit = ex.first_order_condition(solved, *state)
        assert cost == pytest.approx(benefit, rel=1e-3) and cost > 0.01


def test_the_condition_fails_for_a_hedge_that_is_not_optimal():
    cost, benefit = ex.first_order_condition(ex.constant_hedge(Model(), 0.3), 1, 0)
    assert benefit > 2 * cost


@pytest.mark.parametrize("u_max", [0, 1e-12])
def test_without_room_to_hedge_the_condition_is_that_of_a_first_small_hedge(u_max):
    model = Model(u_max=u_max, omega=0, r=0, sigma_i=0, x0=-5, tau_j=0.5)  # always in deficit
    cost, benefit = ex.first_order_condition(catlib.solve(model), -5, 0)
    # V is 2 e^(-delta T) x^2 and terms of lower order, and a hedge saves twice the jumps' variance.
    assert cost == pytest.approx(0, abs=1e-4)
    assert benefit == pytest.approx(4 * np.exp(-0.15) * model.jumps.moment(2), rel=1e-3)


@pytest.fixture(scope="module")
def on_grid():
    return catlib.solve(Model(), Grid.stretched(Model(), nt=20, nx=100, ny=8, nu=40))


def test_a_grid_solution_spends_what_a_simulation_of_it_does(on_grid):
    simulated = catlib.simulate(Model(), on_grid, 2000, steps=100).expenditure.mean
    assert ex.discounted_expenditure(on_grid) == pytest.approx(simulated, rel=0.05)
    assert ex.initial_value(on_grid) == on_grid.value(1, 0)
    assert ex.initial_hedge(on_grid) == on_grid.hedge(1, 0)


def test_a_closed_firm_on_a_grid_spends_nothing():
    class Forced(Model):
        def running_cost(self, x, y, u):
            return (u - 1) ** 2

        def terminal_cost(self, x, y):
            return 0.0

    model = Forced(ruin_level=0.7, sigma_x=0.3, lambda_j=0, delta=0, horizon=2)
    solved = catlib.solve(model, Grid.stretched(model, nt=50, nx=60, ny=2, nu=2))
    dates = np.linspace(0, 2, 200)
    years_open = np.trapezoid(1 - solved.ruin_probability(dates), dates)
    assert years_open < 1.7  # of the two, so that closure matters
    assert ex.discounted_expenditure(solved) == pytest.approx(0.02 * years_open, rel=0.02)


@pytest.mark.parametrize(
    "call",
    [
        ex.cumulative_exposure,
        ex.mean_value,
        lambda result: ex.expected(result, lambda x, y, u: x, 1.0),
        lambda result: ex.first_order_condition(result, 1, 0),
        lambda result: ex.social_cost(Model(), result),
        lambda result: ex.numerical_error(ex.initial_value, result),
    ],
)
def test_what_needs_the_default_solver_says_so(call, on_grid):
    with pytest.raises(ValueError, match="default solver's.*GridSolution"):
        call(on_grid)


@pytest.mark.parametrize(
    "call", [ex.initial_value, ex.initial_hedge, ex.discounted_expenditure, ex.mean_value]
)
def test_a_model_or_a_whole_industry_is_no_solution(call, stressed):
    for wrong in Model(), Industry([stressed], [1.0]):
        with pytest.raises(ValueError, match="solution of one model"):
            call(wrong)


def test_doubled_weights_cost_society_least(stressed):
    model = stressed.model
    assert ex.social_cost(model, stressed) == pytest.approx(ex.initial_value(stressed), rel=1e-10)
    planned = ex.social_cost(model, best := ex.planner(model))
    assert planned < ex.social_cost(model, stressed)
    assert planned < ex.social_cost(model, catlib.equilibrium(model.replace(gamma_s=130), tol=1e-3))
    # The same cost by simulation: the planner's hedge, in an industry that follows it.
    run = catlib.simulate(model, best, 40_000)
    assert abs(run.cost.mean - planned) < 3 * run.cost.se


def test_insurers_who_ignore_each_other_still_cost_society_the_coupling():
    model = Model(x0=0.3, gamma_s=50)
    alone = catlib.solve(model, tol=1e-2)
    uncoupled = catlib.equilibrium(model.replace(gamma_s=0, gamma_d=0), tol=1e-2)
    assert ex.social_cost(model, alone) == pytest.approx(ex.social_cost(model, uncoupled), rel=1e-3)
    assert ex.social_cost(model, alone) > 1.1 * ex.initial_value(alone)
