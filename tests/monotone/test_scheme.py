"""The paper's scheme: its matrix, its solution, and its guards."""

import dataclasses

import numpy as np
import pytest
from reference import PAPER_SCHEME, X, Y
from scipy import sparse
from scipy.sparse.linalg import spsolve

import catlib
from catlib import Grid, Model, ou
from catlib.model.survey import Survey
from catlib.monotone.backward import backward
from catlib.monotone.chain import Chain

LIMITS = ["catlib.monotone.backward.MOST_ROUNDS", "catlib.monotone.step.MOST_CORRECTIONS"]


def stretched(model, nz=48, **sizes):
    """A stretched grid with fewer marks, whose error is far below that of the mesh."""
    return dataclasses.replace(Grid.stretched(model, **sizes), nz=nz)


def random_chain(seed):
    rng = np.random.default_rng(seed)
    model = Model(
        kappa=rng.uniform(0.1, 10),
        sigma_x=rng.choice([0.0, 0.1, 0.4]),
        lambda_j=rng.uniform(0.1, 3),
        chi=rng.uniform(0.01, 0.3),
        premium=rng.uniform(-0.1, 0.2),
        q=rng.choice([1, 2, 2.5]),
        family=str(rng.choice(["pareto", "lognormal", "weibull"])),
        pricing=str(rng.choice(["compensated", "fixed"])),
        h=None if seed % 3 else lambda u: 1 - 0.3 * (u > 0.4) - 0.5 * (u > 1.5),  # several valleys
    )
    sizes = {"nt": 20, "nx": 27, "ny": 6 + seed % 2, "nu": 14}
    return Chain(
        Survey(model), Grid.stretched(model, **sizes) if seed % 2 else Grid.uniform(**sizes)
    ), rng


def check_monotone(generator, grid):
    """Raise, naming the state, if ``generator`` has a negative rate or a row that leaks."""
    entries = sparse.coo_array(generator)
    rates = np.where(entries.row == entries.col, 0.0, entries.data)
    leaks = np.abs(entries.sum(axis=1))
    if rates.min(initial=0.0) < 0:
        row, fault = entries.row[rates.argmin()], f"has the negative rate {rates.min():.3g}"
    elif leaks.max() > 1e-12 * np.abs(entries.data).max(initial=0.0):
        row, fault = leaks.argmax(), f"has rates that sum to {leaks.max():.3g}, not 0"
    else:
        return
    j, i = divmod(int(row), grid.x.size)
    raise ValueError(f"not monotone: the state x = {grid.x[i]:g}, y = {grid.y[j]:g} {fault}")


def running_cost(chain, policy):
    return chain.model.running_cost(
        chain.grid.x, chain.grid.y[:, None], chain.controls[policy]
    ).ravel()


def implicit_matrix(chain, policy):
    generator = chain.generator(policy)
    keep = 1 + chain.dt * chain.model.delta
    return keep * sparse.eye_array(generator.shape[0]) - chain.dt * generator


def test_the_papers_grid():
    pytest.importorskip("numba")  # the plain sweep takes minutes
    with pytest.warns(catlib.AccuracyWarning, match="44% of the jump variance"):
        solved = catlib.solve(Model(), Grid.paper())
    assert repr(solved.grid).startswith("Grid(500 x 400 x 150 x 100 intervals")
    np.testing.assert_allclose(solved.value(X, Y), PAPER_SCHEME["value"], rtol=5e-4)
    np.testing.assert_allclose(solved.hedge(X, Y), PAPER_SCHEME["hedge"], atol=0.0201)


@pytest.mark.parametrize("seed", range(6))
def test_the_implicit_matrix_is_an_m_matrix(seed):
    chain, rng = random_chain(seed)
    policy = rng.integers(chain.controls.size, size=chain.shape)
    check_monotone(chain.generator(policy), chain.grid)
    matrix = implicit_matrix(chain, policy).toarray()
    assert (matrix - np.diag(matrix.diagonal())).max() <= 0
    np.testing.assert_allclose(matrix.sum(axis=1), 1 + chain.dt * chain.model.delta)
    assert np.linalg.inv(matrix).min() >= -1e-14


def test_a_solution_gives_its_generator():
    model, grid = Model(), Grid.stretched(Model(), nt=10, nx=30, ny=8, nu=8)
    solved, (x, y) = catlib.solve(model, grid), (a.ravel() for a in np.meshgrid(grid.x, grid.y))
    now, later = solved.value(x, y, 1), solved.value(x, y, 1.5)
    rate = solved.generator(1) @ now + model.running_cost(x, y, solved.hedge(x, y, 1))
    np.testing.assert_allclose(
        (1 + 0.5 * model.delta) * now - 0.5 * rate, later, rtol=1e-8, atol=1e-8
    )


def test_wrong_upwinding_is_caught_and_its_state_named():
    chain = Chain(Survey(Model(sigma_x=0.01)), Grid.uniform(nt=5, nx=20, ny=4, nu=4))
    chain.rates().x_up[...] *= -1
    with pytest.raises(ValueError, match=r"not monotone: the state x = 2.8, y = 0.75 has the neg"):
        check_monotone(chain.generator(0), chain.grid)


@pytest.mark.parametrize("seed", range(4))
def test_discrete_comparison(seed):
    chain, rng = random_chain(seed)
    low = rng.uniform(0, 1, chain.times.size)
    high = low + rng.uniform(0, 1, low.size)
    gap = np.subtract(*(backward(chain, {"weak": m, "surge": m}).values for m in (high, low)))
    assert gap.min() >= -1e-8 and gap.max() > 0.01


@pytest.mark.parametrize("seed", range(6))
def test_the_residual_under_full_search_and_a_direct_solve(seed):
    chain, _ = random_chain(seed)
    sweep, model = backward(chain), chain.model
    values = sweep.values.reshape(chain.times.size, -1)
    controls = range(chain.controls.size)
    gains = [values[:-1] @ chain.generator(k).T + running_cost(chain, k) for k in controls]
    residual = (1 + model.delta * chain.dt) * values[:-1] - chain.dt * np.min(gains, 0) - values[1:]
    assert (abs(residual) / (1 + values[:-1])).max() < 1e-8

    direct = values[-1]
    for policy in sweep.policy[-2::-1]:
        known = direct + chain.dt * running_cost(chain, policy)
        direct = spsolve(implicit_matrix(chain, policy).tocsc(), known)
    np.testing.assert_allclose(values[0], direct, rtol=1e-7, atol=1e-8)


def test_quantecon_solves_the_same_chain():
    markov = pytest.importorskip("quantecon.markov")
    from outside import explicit_problem

    chains = [Chain(Survey(Model()), Grid.uniform(nt=nt, nx=24, ny=6, nu=8)) for nt in (100, 200)]
    problem, steps, terminal = explicit_problem(chains[0], steps=2000)
    rewards, actions = markov.backward_induction(problem, steps, terminal)
    coarse, fine = map(backward, chains)
    without_time_error = 2 * fine.values[0] - coarse.values[0]
    np.testing.assert_allclose(without_time_error.ravel(), -rewards[0], rtol=1e-3)
    assert abs(fine.policy[0].ravel() - actions[0]).max() <= 1


def test_first_order_convergence_to_the_default_solver(benchmark):
    errors = []
    for n in (1, 2, 4):
        grid = stretched(Model(), nt=20 * n, nx=50 * n, ny=9 * n, nu=40)
        errors.append(catlib.solve(Model(), grid).value(1, 0) - benchmark.value(1, 0))
    orders = -np.diff(np.log2(errors))
    assert (orders > 0.9).all() and (orders < 1.5).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"pricing": "fixed", "lambda_j": 1.0, "x0": 0.6},
        {
            "h": lambda u: 1 / (1 + u) ** 2,
            "q": 1.5,
            "m": 2.5,
            "terminal_omega": 5,
            "terminal_zeta": 3,
        },
        {"theta": 0.5, "y0": 0.3, "x_crit": -1, "x0": -1.2, "r": -0.02, "horizon": 2},
    ],
)
def test_the_two_solvers_agree_on_other_models(changes):
    model = Model(**changes)
    coarse, fine = (
        catlib.solve(model, stretched(model, nt=25 * n, nx=200 * n, ny=12 * n)) for n in (1, 2)
    )
    state, exact = (model.x0, model.y0), catlib.solve(model)
    assert 2 * fine.value(*state) - coarse.value(*state) == pytest.approx(
        exact.value(*state), rel=0.005
    )
    assert fine.hedge(*state) == pytest.approx(exact.hedge(*state), abs=0.05)


def test_no_catastrophes_no_hedge():
    solved = catlib.solve(Model(lambda_j=0), Grid.uniform(nt=50, nx=40, ny=150, nu=10))
    assert solved.hedge(solved.grid.x[:, None, None], Y[:, None], [0, 2.5, 5]).max() == 0
    assert solved.value(2.5, 0.4) == pytest.approx(ou.surge_value(Model(), 0.4), rel=0.12)


@pytest.mark.parametrize("limit", LIMITS)
def test_policy_iteration_raises_at_its_limits(limit, monkeypatch):
    monkeypatch.setattr(limit, 1)
    with pytest.raises(catlib.ConvergenceError, match="still has residual") as caught:
        backward(random_chain(0)[0])
    assert caught.value.residuals[0] > 1e-10


def test_guards():
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB"):
        Grid.uniform(nt=10**5, nx=10**5, ny=10**3)
    with pytest.raises(ValueError, match="strictly rising"):
        Grid(x=[0, 2, 1], y=[0, 1, 2])
    small = Grid.stretched(Model(), nt=5, nx=20, ny=6, nu=4)
    with pytest.raises(ValueError, match="y = 3 is outside the solved range"):
        catlib.solve(Model(), small).value(1, 3)
    with pytest.raises(ValueError, match="tol = 0.001 has no effect with a grid"):
        catlib.solve(Model(), small, tol=1e-3)
    with pytest.warns(catlib.AccuracyWarning, match="Y often leaves"):
        catlib.solve(Model(kappa=0.05), small)
