"""The compiled kernels: they agree with the plain sweeps, and run only where they should."""

import os
import subprocess
import sys

import numpy as np
import pytest
from general import MARKETS, SINGLE, Base
from test_scheme import LIMITS, random_chain

import catlib
from catlib import Grid, Model
from catlib.model.survey import Survey
from catlib.monotone import runtime
from catlib.monotone.backward import Unsuited, backward, follow
from catlib.monotone.chain import Chain
from catlib.monotone.compiled import Accelerator
from catlib.monotone.forward import forward

SIZES = {"nt": 20, "nx": 30, "ny": 6, "nu": 12}


def accelerated(chain):
    pytest.importorskip("numba")
    twin = Chain(chain.survey, chain.grid)
    twin.accelerator = Accelerator(twin)
    return twin


def assert_both_agree(plain, flow=None):
    fast = accelerated(plain)
    sweep = backward(plain, flow)
    np.testing.assert_allclose(backward(fast, flow).values, sweep.values, rtol=1e-6, atol=1e-7)
    followed = follow(fast, flow, sweep.policy)
    np.testing.assert_allclose(followed, sweep.values, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(*(forward(c, sweep.policy) for c in (fast, plain)), atol=1e-13)


@pytest.mark.parametrize("seed", range(6))
def test_random_models(seed):
    chain, rng = random_chain(seed)
    assert_both_agree(chain, {name: rng.random(chain.times.size) for name in ("weak", "surge")})


class Separable(Base):
    def drift(self, x, y, u):
        return np.tanh(x) / 10 + y * u / 20

    def volatility(self, x, y, u):
        return 0.1 + 0.05 * np.cos(x) + 0 * u

    def running_cost(self, x, y, u):
        return u**3 / 30 + np.exp(y) * (x - 1) ** 2 - 2


SUITED = [SINGLE[name] for name in ("own_costs", "event_table", "reinsurance", "overwhelmed")]
DOLLARS = Base(x0=1e6, x_crit=5e5, premium=8e4, sigma_x=1e5, z_min=5e4, tau_j=1e-7, u_max=0)


@pytest.mark.parametrize("model", [*SUITED, Separable(), DOLLARS, Base(lambda_j=0)])
def test_general_models(model):
    assert_both_agree(Chain(Survey(model), Grid.stretched(model, **SIZES)))


class CostMixes(Base):
    def running_cost(self, x, y, u):
        return super().running_cost(x, y, u) + 1e-6 * u * (abs(x - 1) < 0.5)


class DriftMixes(Base):
    def drift(self, x, y, u):
        return super().drift(x, y, u) + 1e-6 * x * y


class Seasonal(Base):
    def running_cost(self, x, y, u, t):
        return (1 + t) * super().running_cost(x, y, u)


UNSUITED = [SINGLE[name] for name in ("balance_sheet", "infinite_activity", "demand_surge")]


@pytest.mark.parametrize(
    "model", [*UNSUITED, *MARKETS.values(), CostMixes(), DriftMixes(), Seasonal()]
)
def test_other_forms_are_left_to_the_plain_sweep(model):
    with pytest.raises(Unsuited):
        Accelerator(Chain(Survey(model, coupled=True), Grid.stretched(model, **SIZES)))


def test_a_coupling_that_takes_the_hedge_only_later():
    class Late(Base):
        def coupling(self, t, x, y, u, means):
            return 0.1 * u if 1.2 < means["weak"] < 3 else 0.0

    chain = Chain(Survey(Late(), coupled=True), Grid.stretched(Late(), **SIZES))
    assert_both_agree(chain, {"weak": chain.times})


def test_a_coupling_without_means():
    class Taxed(Base):
        def aggregates(self, x, y, u):
            return {}

        def coupling(self, t, x, y, u, means):
            return t * np.exp(y)

    grid = Grid.stretched(Taxed(), **SIZES | {"nt": 4})
    assert_both_agree(Chain(Survey(Taxed(), coupled=True), grid), {})
    assert catlib.equilibrium(Taxed(), grid, method="damped", damping=1).value(1, 0) > 5


def test_checkpoints_find_the_same_policy_as_a_search_at_every_date():
    for model in Model(), Model(h=lambda u: 1 - 0.3 * (u > 0.4) - 0.5 * (u > 1.5)):
        assert_both_agree(Chain(Survey(model), Grid.uniform(nt=200, nx=40, ny=10, nu=20)))


@pytest.mark.parametrize("limit", LIMITS)
def test_the_kernels_raise_at_their_limits(limit, monkeypatch):
    monkeypatch.setattr(limit, 1)
    with pytest.raises(catlib.ConvergenceError, match="still has residual"):
        backward(accelerated(random_chain(0)[0]))


def run(code):
    environment = os.environ | {"CATLIB_THREADS": "2"}
    return subprocess.check_output([sys.executable, "-c", code], text=True, env=environment).split()


def test_a_small_grid_does_not_import_numba():
    assert run(
        "import sys, catlib\n"
        "model = catlib.Model()\n"
        "grid = catlib.Grid.stretched(model, nt=25, nx=60, ny=12, nu=20)\n"
        "catlib.population(model, catlib.equilibrium(model, grid), grid)\n"
        "print('numba' in sys.modules)"
    ) == ["False"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_forked_pool_works_after_a_parallel_solve_and_agrees():
    pytest.importorskip("numba")
    parent, child = run(
        "import catlib, concurrent.futures as futures, multiprocessing\n"
        "from catlib.monotone import runtime\n"
        "runtime._WORTH_COMPILING = 0\n"
        "model = catlib.Model()\n"
        "def value():\n"
        "    grid = catlib.Grid.stretched(model, nt=4, nx=30, ny=18, nu=8)\n"
        "    return catlib.solve(model, grid).value(1, 0)\n"
        "print(value(), flush=True)\n"
        "with futures.ProcessPoolExecutor(1, multiprocessing.get_context('fork')) as pool:\n"
        "    print(pool.submit(value).result())"
    )
    assert float(child) == pytest.approx(float(parent), rel=1e-12)


def test_the_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    caching = pytest.importorskip("numba.core.caching")
    from catlib.monotone import kernels

    def refuse(self):
        raise PermissionError

    def double(x):
        return 2 * x

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiled = kernels.cached_kernel(double)
    assert compiled(2) == 4 and compiled.stats.cache_path is None


def test_without_numba_a_large_grid_is_announced_or_refused(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "catlib.monotone.kernels", None)
    monkeypatch.delattr(catlib.monotone, "kernels", raising=False)
    monkeypatch.setenv("CATLIB_PROGRESS", "1")
    model, large = Model(), Grid.stretched(Model(), nt=3000)
    assert runtime.prepare(Survey(model), large).accelerator is None
    assert "minutes" in capsys.readouterr().err
    monkeypatch.setattr("catlib._support.threads.IN_BROWSER", True)
    with pytest.raises(ValueError, match="in a browser; use fewer nodes.*where numba is installed"):
        catlib.solve(model, large)
    assert catlib.solve(model, Grid.stretched(model, **SIZES)).value(1, 0) > 0
