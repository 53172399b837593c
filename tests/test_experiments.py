"""Constant hedges, exposures, the first-order condition and the planner."""

import numpy as np
import pytest
from reference import CONSTANT_HEDGE

import catlib
from catlib import Model
from catlib import experiments as ex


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


def test_doubled_weights_cost_society_least(stressed):
    model = stressed.model
    assert ex.social_cost(model, stressed) == pytest.approx(ex.initial_value(stressed), rel=1e-10)
    planned = ex.social_cost(model, best := ex.planner(model))
    assert planned < ex.social_cost(model, stressed)
    assert planned < ex.social_cost(model, catlib.equilibrium(model.replace(gamma_s=130)))
    # The same cost by simulation: the planner's hedge, in an industry that follows it.
    run = catlib.simulate(model, best, 40_000)
    assert abs(run.cost.mean - planned) < 3 * run.cost.se
