"""From fits to a model: units, rates, the cases without a finite answer, and the stored table."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from places import DATA, ROOT

import catlib
from catlib import Model, fit_ou, fit_severity, model_from_fits, ou
from catlib.model.families import TemperedPareto

TIMES = np.arange(120) / 12
LOSSES = TemperedPareto(1.2, 1.0, 10.0, 0.01).sample(300, np.random.default_rng(0))
SEVERITY = fit_severity(LOSSES, 10, years=100)
PATH = ou.sample_paths(Model(), TIMES, 1, np.random.default_rng(0))[0]
PRICES = fit_ou(pd.Series(100 * np.exp(PATH), TIMES))
INSURER = {"capital": 50.0, "share": 0.1}


def test_the_model_bears_its_share_of_the_losses_at_their_rate():
    model = model_from_fits(SEVERITY, PRICES, **INSURER)
    assert model.jumps.rate == pytest.approx(3.0, rel=1e-10)
    assert model.lambda_j > 3.1
    # At its maximum an exponential family reproduces the mean of the sample.
    assert model.jumps.moment(1) == pytest.approx(0.1 * LOSSES.sum() / 100 / 50, rel=1e-8)
    assert (model.x0, model.theta, model.y0) == (1, 0, PRICES.y0)
    assert (model.kappa, model.sigma_i) == (PRICES.kappa, PRICES.sigma_i)


def test_the_currency_unit_does_not_change_the_policy():
    x, y, answers = np.array([0.4, 1.0, 1.6]), 0.05, []
    for unit in (1.0, 7.3e6):
        severity = fit_severity(unit * LOSSES, unit * 10, years=100)
        solution = catlib.solve(model_from_fits(severity, PRICES, capital=unit * 50, share=0.1))
        answers.append([solution.hedge(x, y), solution.value(x, y)])
    assert 0.01 < answers[0][0][1] < 1.99
    np.testing.assert_allclose(*answers, rtol=1e-6)


def test_changes_win_and_keep_the_rate():
    model = model_from_fits(SEVERITY, PRICES, **INSURER, tau_j=20.0, chi=0.1, y0=0.0)
    assert (model.tau_j, model.chi, model.y0) == (20, 0.1, 0)
    assert model.jumps.rate == pytest.approx(3.0)
    undated = fit_severity(LOSSES, 10)
    assert model_from_fits(undated, PRICES, **INSURER, lambda_j=2.0).lambda_j == 2
    with pytest.raises(ValueError, match="years="):
        model_from_fits(undated, PRICES, **INSURER)


@pytest.mark.parametrize(
    ("losses", "message", "remedy"),
    [
        ([*LOSSES, 1e5], "no tempering.*infinite.*tau_j up to", {"tau_j": 0.01}),
        (np.linspace(11, 99, 50), "alpha is at its bound.*alpha=", {"alpha": 0.05}),
    ],
)
def test_fits_on_a_boundary(losses, message, remedy):
    severity = fit_severity(losses, 10, years=10)
    with pytest.raises(ValueError, match=message):
        model_from_fits(severity, PRICES, **INSURER)
    assert np.isfinite(model_from_fits(severity, PRICES, **INSURER, **remedy).jumps.moment(2))
    for seed in range(10):
        draw = severity.resample(seed)
        model = model_from_fits(draw, PRICES.resample(seed), **INSURER)
        assert model.jumps.rate == pytest.approx(draw.rate)


@pytest.mark.filterwarnings("error::UserWarning")
def test_tempering_that_is_not_identified():
    severity = fit_severity(20 * ((np.arange(1000) + 0.5) / 1000) ** (-1 / 1.7), 20, years=100)
    with pytest.warns(UserWarning, match="interval of tau_j reaches 0.*tau_j="):
        assert model_from_fits(severity, PRICES, **INSURER).tau_j == 500 * severity.tau_j
    assert model_from_fits(severity, PRICES, **INSURER, tau_j=0.1).tau_j == 0.1
    assert model_from_fits(severity.resample(0), PRICES, **INSURER).tau_j > 0


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_index_that_does_not_revert():
    walk = np.cumsum(np.random.default_rng(1).normal(0, 0.01, 120))
    with pytest.warns(UserWarning, match="does not revert"):
        doubtful, rising = (
            fit_ou(pd.Series(np.exp(y), TIMES)) for y in (walk, walk + TIMES**2 / 99)
        )
    with pytest.warns(UserWarning, match="probably too high"):
        assert model_from_fits(SEVERITY, doubtful, **INSURER).kappa == doubtful.kappa
    assert model_from_fits(SEVERITY, doubtful.resample(0), **INSURER).kappa > 0
    with pytest.raises(ValueError, match="does not revert.*kappa="):
        model_from_fits(SEVERITY, rising, **INSURER)
    assert model_from_fits(SEVERITY, rising, **INSURER, kappa=0.1).y0 == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 5}, "share must be at most 1"),
        ({"capital": 0}, "capital"),
        ({"chii": 1}, "'chi'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        model_from_fits(SEVERITY, PRICES, **(INSURER | options))


@pytest.mark.skipif(not DATA.is_dir(), reason="the public downloads are absent")
def test_the_stored_estimates_are_current(tmp_path):
    script, output = ROOT / "scripts" / "public_estimates.py", tmp_path / "table.csv"
    subprocess.run([sys.executable, script, DATA, "--output", output], check=True)
    stored = pd.read_csv(ROOT / "chapters" / "results" / "public_estimates.csv")
    pd.testing.assert_frame_equal(pd.read_csv(output), stored, rtol=1e-3, atol=0)
