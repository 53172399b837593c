"""The forward equation and the mean field loop of the monotone scheme."""

import numpy as np
import pytest
from general import MARKETS, Base
from scipy.optimize import linprog
from test_scheme import random_chain, stretched

import catlib
from catlib import Grid, Model
from catlib.model.survey import Survey
from catlib.monotone.backward import backward
from catlib.monotone.chain import Chain
from catlib.monotone.forward import distance, forward

STRONG = Model(x0=0.3, x0_sd=0.1, gamma_s=200, terminal_gamma_s=20, terminal_gamma_d=1)
SMALL = Grid.stretched(STRONG, nt=4, nx=30, ny=4, nu=20)


@pytest.mark.parametrize("seed", range(6))
def test_the_forward_step_is_the_adjoint_and_keeps_a_law(seed):
    chain, rng = random_chain(seed)
    policy = rng.integers(chain.controls.size, size=(chain.grid.nt, *chain.shape), dtype=np.int16)
    mass, count = forward(chain, policy), chain.substeps
    assert abs(mass.sum(axis=(1, 2)) - 1).max() <= 1e-12 and mass.min() >= -1e-14
    test = pulled = rng.standard_normal(mass[0].size)
    for controls in policy[::-1]:
        generator = chain.generator(controls)
        for _ in range(count):
            pulled = pulled + chain.dt / count * (generator @ pulled)
    assert mass[-1].ravel() @ test == pytest.approx(mass[0].ravel() @ pulled, abs=1e-13)


def test_the_distance_bounds_exact_transport():
    rng, x, y = np.random.default_rng(0), np.array([-1, 0, 0.3, 1, 2.5]), np.array([0.0, 3.0, 6.0])
    for closeness, slack in (1.0, 1e-9), (0.02, 1.0):  # far apart in y, the bound is exact
        a, b = rng.dirichlet(np.ones(5), (2, 3)) / 3
        points = (x + 1j * closeness * 3 * y[:, None]).ravel()
        sums = np.vstack([np.kron(np.eye(15), np.ones(15)), np.kron(np.ones(15), np.eye(15))])
        exact = linprog(abs(points - points[:, None]).ravel(), A_eq=sums, b_eq=np.append(a, b)).fun
        assert exact - 1e-9 <= distance(a[None], b[None], x) <= exact + slack


def test_both_loops_reach_one_equilibrium_under_strong_coupling():
    fast, damped = (catlib.equilibrium(STRONG, SMALL, method=m) for m in ("accelerated", "damped"))
    assert fast.iterations <= 6 < 30 < damped.iterations
    assert len(damped.starts) == 4 and damped.disagreement <= 2e-6
    assert all(history[-1] <= 1e-6 < history[0] for history in damped.starts.values())
    assert distance(fast.population.mass, damped.population.mass, SMALL.x) < 1e-5
    assert fast.value(0.3, 0) == pytest.approx(damped.value(0.3, 0), rel=1e-5)
    assert max(fast.exploitability, damped.exploitability) < 1e-8


def test_exploitability_sees_a_loop_that_stopped_early():
    early = catlib.equilibrium(STRONG, SMALL, tol=0.5)
    assert early.iterations == 1 and early.exploitability > 1e-6


@pytest.mark.parametrize("options", [{"grid": SMALL}, {"grid": SMALL, "method": "damped"}, {}])
def test_a_loop_raises_at_its_limit(options):
    with pytest.raises(catlib.ConvergenceError, match="has residual") as caught:
        catlib.equilibrium(STRONG, max_iterations=2, **options)
    assert len(caught.value.residuals) == 2


def test_the_grid_equilibrium_converges_to_the_default_one():
    model = Model(x0=0.3, x0_sd=0.1, gamma_s=20, terminal_gamma_s=20, terminal_gamma_d=1)
    grids = (stretched(model, nt=25 * n, nx=150 * n, ny=6, nu=10) for n in (1, 2))
    coarse, fine = (catlib.equilibrium(model, grid) for grid in grids)
    exact = catlib.equilibrium(model)
    for read in (lambda e: e.value(0.3, 0), lambda e: e.weak_moment(2.0)):
        assert 2 * read(fine) - read(coarse) == pytest.approx(read(exact), rel=0.01)


def test_any_policy_can_be_pushed_forward(benchmark):
    model = Model()
    grids = (stretched(model, nt=100, nx=nx, ny=18) for nx in (200, 400))
    coarse, fine = (catlib.population(model, benchmark, grid).weak_moment(5) for grid in grids)
    assert 2 * fine - coarse == pytest.approx(benchmark.weak_moment(5), rel=0.01)
    # Jumps are compensated, so under a constant hedge the mean solves a linear equation.
    level = (model.premium - model.hedging_cost(1.0)) / model.r
    for policy in (1.0, lambda x, y, t: np.ones_like(x)):
        law = catlib.population(model, policy)
        mean = (1 + level) * np.exp(5 * model.r) - level
        assert law.surplus_law(5) @ law.grid.x == pytest.approx(mean, rel=1e-3)


def tiny(model, **sizes):
    return Grid.stretched(model, **{"nt": 6, "nx": 24, "ny": 4, "nu": 10} | sizes)


@pytest.mark.parametrize("name", MARKETS)
def test_the_means_are_those_of_the_hedge_and_both_loops_find_them(name):
    model, grid = MARKETS[name], tiny(MARKETS[name])
    fast = catlib.equilibrium(model, grid)
    damped = catlib.equilibrium(model, grid, method="damped", damping=0.8, tol=1e-4)
    pushed, (x, y) = catlib.population(model, fast, grid), np.meshgrid(grid.x, grid.y)
    np.testing.assert_allclose(pushed.mass, fast.population.mass, atol=1e-6)
    for t, law in zip(pushed.times, fast.population.mass, strict=True):
        for key, values in model.aggregates(x, y, fast.hedge(x, y, t)).items():
            assert fast.mean(key, t) == pytest.approx((law * values).sum(), abs=1e-12)
            assert pushed.mean(key, t) == pytest.approx(fast.mean(key, t), abs=1e-5)
            assert damped.mean(key, t) == pytest.approx(fast.mean(key, t), abs=2e-4)
    with pytest.raises(ValueError, match="no aggregate 'wek'; it has 'weak'"):
        fast.mean("wek", 1)


def test_a_constant_scarcity_is_a_larger_loss():
    class Scarce(Base):
        gamma_s = 0.0

        def scarcity(self, means):
            return 1.3

    class Dear(Base):
        def loss(self, y, z, u):
            return 1.3 * super().loss(y, z, u)

    grid = tiny(Dear())
    scarce, dear = catlib.equilibrium(Scarce(), grid), catlib.solve(Dear(), grid)
    assert scarce.value(1, 0) == pytest.approx(dear.value(1, 0), rel=0.0013)
    assert scarce.weak_moment(5) == pytest.approx(
        catlib.population(Dear(), dear, grid).weak_moment(5), rel=0.002
    )


def test_each_type_responds_best_to_the_means_of_all():
    types, grid = [STRONG, STRONG.replace(x0=1.0, chi=0.1)], tiny(STRONG)
    industry, t = catlib.equilibrium(types, grid, shares=[0.3, 0.7]), np.linspace(0, 5, 7)
    weak, strong = (kind.population.mean("weak", t) for kind in industry)
    assert (weak > 2 * strong).all()
    np.testing.assert_allclose(industry[1].mean("weak", t), 0.3 * weak + 0.7 * strong)
    flow = {name: industry.mean(name, t) for name in ("weak", "surge")}
    for model, kind in zip(types, industry, strict=True):
        alone = backward(Chain(Survey(model), grid), flow).values[0]
        np.testing.assert_allclose(kind.value(grid.x, grid.y[:, None]), alone, rtol=1e-4)
    with pytest.raises(ValueError, match="same aggregates"):
        catlib.equilibrium([STRONG, MARKETS["capacity_market"]], grid, shares=[0.5, 0.5])


class Herd(Base):
    """A hedge does nothing, and pays if the others hedge: all do, or none. Or the reverse."""

    lambda_j, chi, u_max = 0.0, 1e-9, 1.0
    pull: float = 1.0
    overhead: float = 0.0

    def aggregates(self, x, y, u):
        return {"hedge": u}

    def coupling(self, t, x, y, u, means):
        return self.overhead + self.pull * u * (0.5 - means["hedge"])


def test_the_start_picks_the_equilibrium_and_the_damped_loop_sees_two():
    grid = tiny(Herd(), nu=1)
    for start, hedge in (None, 0), ({"hedge": 0.8}, 1), ({"hedge": lambda t: float(t > 2)}, [0, 1]):
        found = catlib.equilibrium(Herd(), grid, start=start)
        np.testing.assert_allclose(found.mean("hedge", [0, 5]), hedge, atol=1e-12)
    with pytest.raises(catlib.ConvergenceError, match="four starting flows end 1.0e.00 apart"):
        catlib.equilibrium(Herd(), grid, method="damped", damping=1)


@pytest.mark.parametrize("method", ["accelerated", "damped"])
def test_damping_sets_the_first_step(method):
    options = {"method": method, "damping": 0.4, "start": {"hedge": 0.2}, "max_iterations": 2}
    with pytest.raises(catlib.ConvergenceError) as caught:
        catlib.equilibrium(Herd(), tiny(Herd(), nu=1), **options)
    assert caught.value.residuals == pytest.approx([0.2, 0.12])


def test_a_stall_between_two_hedges_is_accepted_only_if_deviating_gains_little():
    model, grid = Herd(pull=-1e-4, overhead=1e3), tiny(Herd(), nu=1)
    with pytest.warns(catlib.AccuracyWarning, match="the residual stalls") as caught:
        near = catlib.equilibrium(model, grid)
    assert near.residuals[-1] > 0.1 and 0 < near.exploitability < 1e-6 * near.value(1, 0)
    assert caught[0].filename == __file__
    with pytest.raises(catlib.ConvergenceError, match="or nu if the residual has stopped falling"):
        catlib.equilibrium(model.replace(overhead=0.0), grid, max_iterations=12)
