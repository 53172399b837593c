"""Where the value is rough: the solver is right, or says how far off it is and what to call."""

import pickle
import re
import warnings

import classics
import numpy as np
import pytest
import rough

import catlib
from catlib import experiments as ex


def advised_call(message):
    return re.search(r"catlib\.[\w.]+\(model, .*\)", message)[0]


def cases(table):
    for name, case in table.items():
        marks = []
        if rough.is_absent(name):
            marks.append(pytest.mark.skip(reason="the public downloads are absent"))
        if name in ("ten losses a year", "little capital"):  # advised as "claims of one size" is
            marks.append(pytest.mark.slow)
        yield pytest.param(*case, id=name, marks=marks)


@pytest.mark.parametrize(("make", "exact"), list(cases(rough.QUIET)))
def test_the_error_at_the_start_covers_the_true_one(make, exact):
    model = make()
    solved = catlib.solve(model)
    assert abs(solved.value(model.x0, 0) / exact - 1) <= solved.start_error <= 1e-4


@pytest.mark.parametrize(("make", "exact"), list(cases(rough.LOUD)))
def test_the_call_that_a_message_gives_works(make, exact):
    model = make()
    try:
        with warnings.catch_warnings(action="ignore", category=catlib.AccuracyWarning):
            solved = catlib.solve(model)
    except catlib.ConvergenceError as error:
        message = str(error)
    else:
        message = solved.shortcoming
        assert re.match("The value at the start, .* may be off by", message)
        assert abs(solved.value(model.x0, 0) / exact - 1) <= solved.start_error
    assert "moves" not in message and "y =" not in message

    call = advised_call(message)
    assert call.startswith("catlib.solve(") and f"{call}." in message
    advised = eval(call)  # a warning would be an error here
    tol = re.search(r"tol=([\d.e-]+)", call)
    allowed = float(tol[1]) if tol else 0.05  # the message says "a few percent" of a grid
    assert advised.value(model.x0, 0) == pytest.approx(exact, rel=allowed)


def test_the_advice_on_a_constant_hedge_keeps_that_hedge(monkeypatch):
    model = catlib.Model()
    exact = ex.constant_hedge(model, 0.25).value(1, 0)
    monkeypatch.setattr("catlib.highorder.refinement._HIGHEST_FIRST_LEVEL", 0)
    monkeypatch.setattr("catlib.highorder.refinement._MOST_WORK", 1e8)
    with pytest.warns(catlib.AccuracyWarning) as caught:
        ex.constant_hedge(model, 0.25, tol=1e-7)
    assert eval(advised_call(str(caught[0].message))).value(1, 0) == pytest.approx(exact, rel=1e-3)

    monkeypatch.setattr("catlib.highorder.solver.refine", lambda *_: None)  # no stable pair
    with pytest.raises(catlib.ConvergenceError) as failed:
        ex.constant_hedge(model, 0.25)
    cost = eval(advised_call(str(failed.value))[:-1] + ", 10_000, steps=100)").cost  # to be quick
    assert abs(cost.mean - exact) < 4 * cost.se


def test_the_advice_on_an_industry_recalls_its_shares(monkeypatch):
    monkeypatch.setattr("catlib.highorder.solver.refine", lambda *_: None)
    with pytest.raises(catlib.ConvergenceError, match=r"catlib\.equilibrium\(model, .* shares"):
        catlib.equilibrium([catlib.Model(), catlib.Model(chi=1)], shares=[0.5, 0.5])


def test_a_restart_states_the_error_that_a_new_solve_would(benchmark):
    """The starts share one mesh, and so the only difference could be in how the error is put."""
    moved = ex.restart(benchmark, catlib.Model(y0=0.1))
    back = ex.restart(moved, catlib.Model())
    assert back.start_error == benchmark.start_error != moved.start_error


def test_levels_that_cross_at_the_start_do_not_hide_its_error():
    """The start is moved to where the two levels agree. That changes neither of them."""
    model = catlib.Model(lambda_j=0.05, x0=1.2)
    loose = catlib.solve(model, tol=1e-2)
    x = np.linspace(1.9, 2.1, 401)
    gaps = ex.numerical_error(lambda solved: solved.value(x, 0), loose)
    moved = ex.restart(loose, model.replace(x0=x[gaps.argmin()]))
    value = ex.initial_value(moved)
    finer = catlib.solve(moved.model)
    true_error = abs(value / ex.initial_value(finer) - 1)
    assert finer.start_error < true_error / 20
    assert 100 * gaps.min() / value < true_error < 2 * moved.start_error


def test_the_error_of_a_tiny_value_is_relative_to_that_value():
    model = classics.ruin(sigma_x=0.22, horizon=1.0, u_max=0.0)
    solved = catlib.solve(model, tol=1e-2)
    exact = classics.passage_chance(1, 0, 0.22, 1)
    assert exact < 1e-5 and abs(solved.value(1, 0) / exact - 1) <= solved.start_error


class Herd(catlib.Model):
    """Each insurer wants to hedge as the others do, so that little and much are both equilibria."""

    lambda_j = 0.0
    horizon = 1.0

    def aggregates(self, x, y, u):
        return {"hedge": u}

    def coupling(self, t, x, y, u, means):
        return (u - 1 - 0.8 * np.tanh(4 * (means["hedge"] - 1))) ** 2


@pytest.mark.parametrize(("start", "hedge"), [(0.0, 0.2), (2.0, 1.77)])
def test_a_restart_stays_at_its_equilibrium(start, hedge):
    game = catlib.equilibrium(Herd(), tol=1e-2, start={"hedge": lambda t: start})
    moved = ex.restart(pickle.loads(pickle.dumps(game)), Herd(zeta=1))
    assert moved.hedge(1, 0) == pytest.approx(hedge, abs=0.02)
    assert moved.hedge(1, 0) == pytest.approx(game.hedge(1, 0), abs=1e-3)


def test_a_restart_of_a_grid_solution_is_refused_by_name():
    model = catlib.Model()
    on_grid = catlib.solve(model, catlib.Grid.stretched(model, nt=2, nx=20, ny=4, nu=2))
    with pytest.raises(ValueError, match="default solver"):
        ex.restart(on_grid, model)


def test_a_value_that_is_cut_off_at_zero_does_not_pass_for_accurate(monkeypatch):
    """With little work both levels are negative at the start, and so both read 0."""
    monkeypatch.setattr("catlib.highorder.refinement._MOST_WORK", 3e9)
    monkeypatch.setattr("catlib.highorder.solver._UNRESOLVED", np.inf)
    make, exact = rough.LOUD["excess of loss"]
    with pytest.warns(catlib.AccuracyWarning, match="at the start, 0, may be off by") as caught:
        catlib.solve(make())
    assert float(re.search(r"off by (\S+)\.", str(caught[0].message))[1]) >= exact
