"""The default solver against exact answers, on models far from the benchmark."""

import classics
import drawn
import numpy as np
import pytest
from classics import CLASSICS, problem

import catlib
from catlib import Model
from catlib import experiments as ex
from catlib.model import scanning, survey
from catlib.model.breaks import Breaks


def check(model, exact):
    """Right to the default tolerance, and with no warning, which would be an error here."""
    solved = catlib.solve(model)
    assert solved.value(model.x0, model.y0) == pytest.approx(exact, rel=1e-4)
    return solved


@pytest.mark.parametrize("name", CLASSICS)
def test_classical_problems(name):
    check(*CLASSICS[name]())


def test_classical_policies():
    for name, hedge in [
        ("merton_over_ten_years", 0.04 / (0.5 * 0.25**2)),
        ("excess_of_loss_retention", 0.4),
        ("quota_share_against_ruin", 2 / 3),
    ]:
        assert catlib.solve(CLASSICS[name]()[0]).hedge(1, 0) == pytest.approx(hedge, abs=1e-3)


def test_the_linear_quadratic_game():
    model, exact, mean = classics.linear_quadratic_game()
    game, dates = catlib.equilibrium(model), np.array([0.3, 1.0])
    assert game.value(1, 0) == pytest.approx(exact, rel=1e-4)
    np.testing.assert_allclose(game.mean("x", dates), mean(dates), rtol=1e-4)


@pytest.mark.parametrize("name", [name for name in drawn.KINDS if "moves" not in name])
def test_random_steps_bands_and_scales(name):
    check(*drawn.KINDS[name](np.random.default_rng(7)))


@pytest.mark.parametrize(("seed", "tol", "call"), [(7, 1e-3, "simulate"), (5, 1e-4, "tol=")])
def test_a_step_that_no_mesh_can_follow_is_loud(seed, tol, call):
    model, exact = drawn.band_that_moves_with_the_price(np.random.default_rng(seed))
    with pytest.warns(catlib.AccuracyWarning, match=f"moves with another variable.*{call}"):
        solved = catlib.solve(model, tol=tol)
    assert abs(solved.value(model.x0, model.y0) / exact - 1) < solved.start_error
    cost = catlib.simulate(model, solved, steps=4).cost
    assert abs(cost.mean - exact) < 3 * cost.se


def test_a_cost_that_only_a_hedge_makes_negative():
    check(
        problem(running_cost=lambda x, y, u: u**2 - 0.8 * u, terminal_cost=lambda x, y: 0.1), -0.06
    )


def test_a_mean_loss_is_integrated_across_a_step_in_the_mark():
    model = problem(
        loss=lambda y, z, u: z * (z > 0.7),
        loss_income=lambda y, u: 0.0,
        terminal_cost=lambda x, y: x**2,
        family=classics.stats.expon(), lambda_j=1.0,
    )  # fmt: skip
    first, second = 1.7 * np.exp(-0.7), 3.89 * np.exp(-0.7)
    check(model, (1 - first) ** 2 + second + 0.01)


def test_a_hedge_whose_price_steps_with_surplus_is_right_on_both_sides():
    model = problem(
        running_cost=lambda x, y, u: (u - np.where(x > 1.02, 1.5, 0.2)) ** 2 + 1, sigma_x=0.3
    )
    hedges = check(model, 1.0).hedge([1.0, 1.019, 1.021], 0)
    np.testing.assert_allclose(hedges, [0.2, 0.2, 1.5], atol=1e-4)


def narrow(values, low, width):
    return (low < values) & (values < low + width)


HIDDEN = {
    "in time": {"running_cost": lambda x, y, u, t: u**2 + 20 * narrow(t, 0.402, 0.004)},
    "in surplus": {"terminal_cost": lambda x, y: 1 + 20 * narrow(x, 1.006, 0.002)},
    "in the price": {"running_cost": lambda x, y, u: u**2 + 5 * narrow(y, 0.03, 0.005)},
    "in the hedge": {"running_cost": lambda x, y, u: u**2 - 0.8 * narrow(u, 0.61, 0.005)},
    "in the mark": {
        "loss": lambda y, z, u: z * (1 + 9 * narrow(z, 0.5, 0.003)),
        "terminal_cost": lambda x, y: x**2,
        "lambda_j": 3.0,
    },
}


@pytest.mark.parametrize("place", HIDDEN)
def test_the_audit_fires_when_the_survey_is_blinded(place, monkeypatch):
    model = problem(**{"terminal_cost": lambda x, y: 1.0} | HIDDEN[place])
    seeing = catlib.solve(model, tol=1e-3).value(1, 0)
    monkeypatch.setattr(scanning, "find_breaks", lambda *_, **__: Breaks())
    with pytest.warns(catlib.AccuracyWarning, match=f"detail {place}"):
        blind = catlib.solve(model, tol=1e-3)
    assert 1e-3 < abs(blind.value(1, 0) - seeing) / blind.value(1, 0) < 3 * blind.error


def test_the_audit_widens_a_domain_that_was_guessed_too_short(monkeypatch):
    model = classics.option(lambda x: np.maximum(x - 30, 0) + 0.01, sigma=1.5, x_crit=1.0)
    monkeypatch.setattr(survey, "envelope", lambda *_: (1.0, 1.0))
    monkeypatch.setattr("catlib.model.scales._LENGTHS", 2.0)
    guessed = survey.Survey(model).x_range
    solved = catlib.solve(model, tol=1e-3)
    exact = classics.call(1, 30, 0.05, 1.5, 1) + 0.01 * np.exp(-0.05)
    assert solved.value(1, 0) == pytest.approx(exact, rel=1e-3)
    assert guessed[1] < 30 < solved.x_range[1]


THREE_EVENTS = Model(family=([0.1, 0.5, 2.0], [0.2, 0.05, 0.01]))


def test_a_far_state_warns_when_it_is_read_unless_it_was_named():
    solved = catlib.solve(THREE_EVENTS)
    assert solved.error > 1e-4 and not solved.shortcoming and solved.hedge(1, 0) > 0
    with pytest.warns(catlib.AccuracyWarning, match="the value at x = .* name it") as caught:
        solved.value(np.linspace(3, 6, 20), 0.7, 4.0)
    assert caught[0].filename == __file__

    model, exact = CLASSICS["first_passage"]()
    far = classics.passage_chance(3.5, 0.1, 0.5, 5)
    assert catlib.solve(model, x_range=(0, 4)).value(3.5, 0) == pytest.approx(far, rel=1e-4)


def test_a_hedge_that_changes_nothing_is_not_called_wrong():
    flat = problem(
        running_cost=lambda x, y, u: 1e-9 * np.cos(40 * u + x), terminal_cost=lambda x, y: x**2
    )
    assert 0 <= check(flat, 1.01).hedge(1, 0) <= 2


class Spell(type(problem())):
    """The hedge is a gain, and is a hundred times as dear for a fortnight. So it is 1, or 0.01."""

    def hedging_cost(self, u):
        return u**2

    def running_cost(self, x, y, u, t):
        return u**2 * (100 if 0.403 < t < 0.441 else 1) - 2 * u + 2


def test_every_mean_and_simulated_policy_respects_a_break_in_time():
    solved = check(Spell(), 0.962 + 0.038 * 1.99)
    np.testing.assert_allclose(solved.expenditure([0.402, 0.404, 0.442]), [1, 1e-4, 1], atol=2e-5)
    assert ex.discounted_expenditure(solved) == pytest.approx(0.962 + 0.038e-4, rel=1e-5)
    run = catlib.simulate(Spell(), solved, 100, steps=20)
    assert run.cost.mean == pytest.approx(solved.value(1, 0), rel=1e-5) and run.steps == 22
    grid = catlib.Grid.stretched(Spell(), nt=10, nx=10, ny=4, nu=2)
    held = catlib.solve(Spell(u_max=0), grid).value(1, 0)
    assert held == pytest.approx(2)


def test_the_best_constant_hedge_may_lie_in_a_narrow_rebate():
    model = problem(running_cost=lambda x, y, u: 2 + u**2 - narrow(u, 0.7, 0.01))
    assert ex.initial_value(ex.best_constant_hedge(model)) == pytest.approx(1.49, rel=1e-4)


def test_a_drift_that_grows_as_a_cube_is_stable():
    def density(x):
        return np.exp((x**2 - x**4 / 2) / 0.49)

    model = problem(
        drift=lambda x, y, u: x - x**3, terminal_cost=lambda x, y: x**2, sigma_x=0.7, horizon=10.0
    )
    check(model, classics.quad(lambda x: x**2 * density(x), -5, 5) / classics.quad(density, -5, 5))


def test_a_rare_and_huge_cost_does_not_hide_the_error_at_the_start():
    check(
        problem(terminal_cost=lambda x, y: 1 + 1e5 * (x > 1.45)),
        1 + 1e5 * classics.stats.norm.sf(4.5),
    )


def test_a_staircase_in_the_hedge():
    check(problem(running_cost=lambda x, y, u: (np.floor(10 * u) / 10 - 0.73) ** 2 + 1), 1.0009)
