"""The model's checks, and what importing the package loads."""

import dataclasses
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import catlib
from catlib import Model


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("chi", 0),
        ("horizon", -1),
        ("kappa", math.nan),
        ("x0", math.inf),
        ("sigma_x", "0.1"),
        ("lambda_j", True),
        ("q", 0.5),
        ("m", 0.99),
        ("gamma_s", -1),
        ("family", "gumbel"),
        ("family", stats.norm()),
        ("family", stats.gamma),
        ("pricing", "fair"),
        ("h", 0.5),
        ("h", lambda u: 1 + u),
        ("h", lambda u: 0.5 + u / 10),
    ],
)
def test_a_bad_field_is_named(field, value):
    with pytest.raises(ValueError, match=f"^{field} must"):
        Model(**{field: value})


def test_a_model_is_frozen_and_replace_checks():
    model = Model(chi=0.1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.chi = 1
    assert repr(model.replace(x0=2)) == "Model(x0=2, chi=0.1)"
    with pytest.raises(ValueError, match="did you mean 'lambda_j'"):
        model.replace(lambda_J=1)


def test_h_may_be_written_for_one_number():
    model = Model(h=lambda u: math.exp(-u) if u < 1 else math.exp(-1))
    np.testing.assert_allclose(model.retention([0.5, 2.0]), np.exp([-0.5, -1]))


@pytest.mark.parametrize(
    "changes", [{"tau_j": 0}, {"tau_j": 0, "alpha": 3, "q": 3}, {"family": stats.pareto(1.5)}]
)
@pytest.mark.parametrize(
    "call", [catlib.solve, catlib.equilibrium, lambda m: catlib.simulate(m, 0.5)]
)
def test_an_infinite_cost_is_refused(changes, call):
    with pytest.raises(ValueError, match="expected cost is infinite"):
        call(Model(**changes))


def test_heavy_packages_load_only_when_needed():
    code = (
        "import sys, catlib\n"
        "heavy = lambda: sorted({'numba', 'pandas', 'matplotlib'} & {*sys.modules})\n"
        "catlib.solve(catlib.Model(), tol=0.1); print(heavy())\n"
        "catlib.population, catlib.simulate; print(heavy())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.splitlines() == ["[]", "[]"]


def test_every_public_name_is_documented():
    assert all(getattr(catlib, name).__doc__ for name in catlib.__all__)
