"""Sweeps: their table, their failures, and their executors."""

import atexit
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial

import general
import loky
import numpy as np
import pandas as pd
import pytest

import catlib
from catlib import Model, sweeps
from catlib._support import workers
from catlib.highorder import refinement, solver

VALUES = {"chi": [0.05, 0.1], "family": ["pareto", "weibull"]}
#: A loose tolerance keeps the solves short, and a table is compared with solves at the same one.
TOL = 1e-2
sweep = partial(catlib.sweep, tol=TOL)


def assert_same(table, other):
    """The last bits of a matrix exponential depend on where in memory its arrays lie."""
    pd.testing.assert_frame_equal(table, other, rtol=0, atol=1e-12)


@pytest.fixture(scope="module")
def serial():
    return sweep(Model(), VALUES, workers=1)


def test_fields_are_crossed_and_rows_are_solves(serial):
    assert serial.chi.tolist() == [0.05, 0.05, 0.1, 0.1]
    assert serial.columns[:4].tolist() == ["chi", "family", "value", "hedge"]
    solved = catlib.solve(Model(chi=0.1, family="weibull"), tol=TOL)
    assert serial.iloc[3][["value", "hedge"]].tolist() == pytest.approx(
        [solved.value(1, 0), solved.hedge(1, 0)], abs=1e-12
    )


def test_processes_and_threads_give_identical_rows(serial):
    assert_same(sweep(Model(), VALUES, workers=2), serial)
    with ThreadPoolExecutor(2) as pool:
        assert_same(sweep(Model(), VALUES, pool), serial)


def test_a_dask_cluster_gives_identical_rows(serial):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}

    class Dearer(Model):  # a class that the workers cannot import, as in a notebook
        factor: float = 1.0

        def hedging_cost(self, u):
            return self.factor * super().hedging_cost(u)

    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        table = sweep(Model(), VALUES, executor=client.get_executor())
        own = sweep(Dearer(), {"factor": [1.25, 2.5]}, executor=client.get_executor())
    assert_same(table, serial)
    assert own.value.tolist() == pytest.approx(serial.value[[0, 2]].tolist(), rel=1e-8)


def test_a_script_needs_no_main_guard_and_may_define_its_own_model(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import catlib\n"
        "class Taxed(catlib.Model):\n"
        "    tax: float = 0.0\n"
        "    def drift(self, x, y, u): return super().drift(x, y, u) - self.tax\n"
        "model = Taxed(h=lambda u: 1 / (1 + u))\n"
        "table = catlib.sweep(model, {'tax': [0.0, 0.02]}, tol=1e-2, workers=2)\n"
        "lower = catlib.solve(catlib.Model(h=model.h, premium=0.06), tol=1e-2).value(1, 0)\n"
        "print(*table.status, abs(table.value[1] / lower - 1) < 1e-6)\n"
    )
    assert subprocess.check_output([sys.executable, script], text=True) == "ok ok True\n"


@pytest.mark.parametrize("name", ["exposure", "status", "ruin_probability"])
def test_a_field_that_is_named_like_a_result_keeps_its_values(name, serial):
    kind = type("Named", (Model,), {"__annotations__": {name: float}, name: 1.0})
    table = sweep(kind(chi=0.05), {name: [7.0]})
    assert table[name].tolist() == [7.0] and table.columns.is_unique
    if name in serial:  # the other is a result only under closure
        assert table[f"{name}_result"][0] == pytest.approx(serial[name][0])


def test_failed_cases_keep_their_rows():
    with pytest.warns(UserWarning, match="2 of 3 cases have the status 'failed'.*tau_j"):
        table = sweep(Model(), {"tau_j": [-1, 0, 0.1]})
    assert table.status.tolist() == ["failed", "failed", "ok"]
    assert table.value.isna().tolist() == [True, True, False] and "infinite" in table.message[1]


def test_an_executor_that_fails_is_reported():
    pool = ThreadPoolExecutor()
    pool.shutdown()
    with pytest.warns(UserWarning, match="after shutdown"):
        assert sweep(Model(), {"chi": [0.1]}, pool).status[0] == "failed"


def test_a_missed_tolerance_is_reported(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_WORK", 2e9)
    with pytest.warns(catlib.AccuracyWarning, match="'inaccurate'.*not reached"):
        table = sweep(Model(), {"family": [([0.1, 0.5, 2], [0.2, 0.05, 0.01])]}, tol=7e-5)
    assert table.error[0] > 7e-5


def test_weights_that_cannot_move_the_hedge_share_a_solve(monkeypatch):
    calls, real = [], solver.equilibrium
    monkeypatch.setattr(solver, "equilibrium", lambda *a: calls.append(a) or real(*a))
    table = sweep(Model(), {"gamma_d": [0, 1], "zeta": [0.5, 2]}, equilibrium=True)
    assert len(calls) == 1 and table.hedge.nunique() == 1
    direct = catlib.equilibrium(Model(gamma_d=1, zeta=2), tol=TOL)
    assert table.value[3] == pytest.approx(direct.value(1, 0), rel=1e-6)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"xi": [1]}, {}, "no field 'xi'"),
        ({"chi": 0.1}, {}, "list of one or more"),
        ({"family": "weibull"}, {}, "list of one or more"),
        ({}, {}, "values must be a dict"),
        ({"chi": [1]}, {"executor": 2}, "executor must be"),
    ],
)
def test_bad_arguments(values, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(Model(), values, **options)


def test_a_class_with_a_cached_property_goes_to_the_workers():
    class Priced(Model):
        @cached_property
        def fee(self):
            return self.chi

        def running_cost(self, x, y, u):
            return super().running_cost(x, y, u) + self.fee

    with warnings.catch_warnings(action="error"):
        table = sweep(Priced(), {"chi": [0.05, 0.1]}, workers=2)
    assert_same(table, sweep(Priced(), {"chi": [0.05, 0.1]}, workers=1))


def test_idle_workers_that_leave_as_a_sweep_begins_are_replaced_in_silence():
    def leave_slowly():
        atexit.register(time.sleep, 0.7)

    pool = loky.ProcessPoolExecutor(2, timeout=0.1, initializer=leave_slowly)
    pool.submit(int).result()
    time.sleep(0.4)  # the pool now waits for one worker's exit, and has not seen the other's
    with warnings.catch_warnings(action="error"):
        done = dict(workers.run(abs, str, [-1, -2], pool, 2))
    pool.shutdown(kill_workers=True)
    assert done == {-1: 1, -2: 2}


def test_a_model_that_cannot_be_sent_is_solved_here(serial):
    class Locked(Model):
        lock = threading.Lock()

    with pytest.warns(UserWarning, match="2 of 2 solves run in this process.*cannot be sent"):
        table = sweep(Locked(), {"chi": [0.05, 0.1]}, workers=2)
    assert table.value.tolist() == pytest.approx(serial.value[[0, 2]].tolist())


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("running_cost", lambda self, x, y, u, t: u**2 + (0.7 < t < 0.8)),
        ("loss", lambda self, y, z, u: np.minimum(z, 3)),
        ("loss_income", lambda self, y, u: 0.1),
        ("arrival_factor", lambda self, t: 1 + t),
        ("cost_at_ruin", lambda self, x, y: 1 - x),
        ("terminal_coupling", lambda self, x, y, means: means["weak"] * x),
        ("aggregates", lambda self, x, y, u: {"weak": u, "surge": y}),
        ("scarcity", lambda self, means: 2.0),
    ],
)
def test_the_fingerprint_follows_each_kind_of_method(name, method, monkeypatch):
    def fingerprint():
        return sweeps._fingerprint({0: general.OwnCosts(ruin_level=0.0)}, coupled=True)

    before = fingerprint()
    assert fingerprint() == before
    monkeypatch.setattr(general.OwnCosts, name, method)
    assert fingerprint() not in (before, [])


def test_a_class_that_was_changed_since_its_import_is_solved_here(monkeypatch):
    monkeypatch.setattr(general.OwnCosts, "terminal_cost", lambda self, x, y: 1.0)
    with pytest.warns(UserWarning, match="run in this process"):
        table = sweep(general.OwnCosts(), {"chi": [0.05, 0.1]}, workers=2)
    assert (table.value > 0.86).all()
