"""The reversion fit against published values, closed forms and simulated paths."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from places import DATA, INPUTS
from scipy import optimize, stats

from catlib import Model, fit_ou, ou, read_index
from catlib.data.fitting.transitions import Transitions

pytestmark = pytest.mark.filterwarnings("ignore:The index does not revert")

MONTHS = pd.date_range("2000", periods=240, freq="MS")


def paths(kappa, times, count, seed):
    spread = 0.2 / math.sqrt(2 * kappa)
    model = Model(kappa=kappa, sigma_i=0.2, theta=4.0, y0=4.0, y0_sd=spread)
    return np.exp(ou.sample_paths(model, times, count, np.random.default_rng(seed)))


INDEX = pd.Series(paths(3.0, np.arange(240) / 12, 1, seed=0)[0], MONTHS)
FIT = fit_ou(INDEX)


@pytest.mark.skipif(not DATA.is_dir(), reason="the public downloads are absent")
@pytest.mark.parametrize(
    ("name", "start", "months", "kappa", "sigma"),
    [
        ("ppi-lumber.csv", "1980", 539, 0.300, 0.1198),
        ("ppi-lumber.csv", "2015", 119, 0.698, 0.2092),
        ("ppi-construction-materials.csv", "1980", 539, 0.088, 0.0253),
    ],
)
def test_public_indices(name, start, months, kappa, sigma):
    fit = fit_ou(read_index(DATA / name).loc[start:], read_index(DATA / "cpi.csv"))
    assert (fit.observations, round(fit.kappa, 3), round(fit.sigma_i, 4)) == (months, kappa, sigma)


def test_monthly_steps_give_the_autoregression():
    y = np.log(INDEX.to_numpy())
    slope, intercept = np.polyfit(y[:-1], y[1:], 1)
    kappa, theta = -12 * math.log(slope), intercept / (1 - slope)
    sigma = np.std(y[1:] - slope * y[:-1]) * math.sqrt(2 * kappa / (1 - slope**2))
    expected = kappa, theta, sigma, y[-1] - theta
    assert (FIT.kappa, FIT.theta, FIT.sigma_i, FIT.y0) == pytest.approx(expected, rel=1e-5)
    assert FIT.reverts
    assert not FIT.notes


def test_month_ends_periods_order_and_scale_change_nothing():
    for same in (
        INDEX.set_axis(MONTHS + pd.offsets.MonthEnd()),
        INDEX.to_period(),
        7 * INDEX[::-1],
    ):
        fit = fit_ou(same)
        assert (fit.kappa, *fit.kappa_interval) == pytest.approx(
            (FIT.kappa, *FIT.kappa_interval), rel=1e-5
        )


def test_uneven_dates_agree_with_direct_optimisation():
    days = np.cumsum(np.random.default_rng(1).integers(1, 90, 80))
    y = np.log(paths(3.0, days / 365.25, 1, seed=2)[0])

    def loss(p):
        decay = np.exp(-p[0] * np.diff(days) / 365.25)
        spread = p[2] * np.sqrt((1 - decay**2) / (2 * p[0]))
        return -stats.norm.logpdf(y[1:], p[1] + (y[:-1] - p[1]) * decay, spread).sum()

    best = optimize.minimize(loss, [3, 4, 0.2], method="Nelder-Mead", tol=1e-10).x
    fit = fit_ou(pd.Series(np.exp(y), MONTHS[0] + pd.to_timedelta(days, "D")))
    assert (fit.kappa, fit.theta, fit.sigma_i) == pytest.approx(best, rel=1e-5)


def test_a_deflator_is_divided_out_across_its_gaps_and_within_its_dates():
    prices = pd.Series(np.exp(0.003 * np.arange(240)), MONTHS)
    deflator = prices.drop(MONTHS[50]).iloc[:-10]
    fit = fit_ou(INDEX * prices, deflator.set_axis(deflator.index + pd.offsets.MonthEnd()))
    assert fit.kappa == pytest.approx(fit_ou(INDEX[:-10]).kappa, rel=1e-6)
    assert "10 levels outside" in fit.notes[0]


def test_the_simulated_law_at_zero_is_that_of_dickey_and_fuller():
    table = Transitions(np.linspace(0, 1, 240), np.log(INDEX.to_numpy())).null_quantiles()
    assert table[0, [1, 4, 7]] == pytest.approx([-3.14, -1.56, 0.24], abs=0.1)


@pytest.mark.parametrize(("kappa", "kept"), [(0.3, 61), (1.5, 40)])
def test_coverage_and_bias_under_slow_reversion(kappa, kept):
    inner = np.random.default_rng(0).choice(np.arange(1, 60), kept - 2, replace=False)
    times, runs = np.sort([0, *inner, 60]) / 6, 200
    fits = [fit_ou(pd.Series(path, times), level=0.8) for path in paths(kappa, times, runs, 3)]

    def happens(events, chance):
        low, high = stats.binom.interval(0.999, runs, chance)
        return low <= sum(events) <= high

    assert happens((f.kappa_interval[0] > kappa for f in fits), 0.1)
    assert happens((f.kappa_interval[1] < kappa for f in fits), 0.1)
    assert happens((f.sigma_i_interval[0] <= 0.2 <= f.sigma_i_interval[1] for f in fits), 0.8)
    assert happens((f.kappa_corrected > kappa for f in fits), 0.5)
    assert not happens((f.kappa > kappa for f in fits), 0.5)


@pytest.mark.parametrize("growth", [1.0, 1.02])
def test_a_random_walk_and_an_explosion_do_not_revert(growth):
    y = np.cumsum(np.random.default_rng(4).normal(0, 0.01, 240)) + 0.02 * growth ** np.arange(240)
    with pytest.warns(UserWarning, match="does not revert"):
        fit = fit_ou(pd.Series(np.exp(y), MONTHS))
    assert not fit.reverts
    assert fit.kappa_interval[0] == 0
    assert (fit.kappa < 0) == math.isnan(fit.theta) == (growth > 1)


def test_draws_fill_the_intervals():
    draws = pd.DataFrame([(d.kappa, d.sigma_i) for d in map(FIT.resample, range(2000))])
    low, high = stats.binom.interval(0.999, 2000, 0.95)
    assert low <= draws[0].between(*FIT.kappa_interval).sum() <= high
    assert low <= draws[1].between(*FIT.sigma_i_interval).sum() <= high
    assert FIT.resample(0).kappa == draws[0][0]


def test_a_mistyped_level_is_named_with_its_effect():
    index = read_index(INPUTS / "typo_index.csv")
    assert re.search(r"2016-01-01.*kappa is 0.19 instead of 1.04", fit_ou(index).notes[0])
    assert not any("out of line" in note for note in fit_ou(index.drop("2016")).notes)


@pytest.mark.parametrize("places", [[0], [1], [100], [239], [50, 150]])
def test_mistyped_levels_are_found_anywhere(places):
    index = INDEX.copy()
    index.iloc[places] *= 10
    dates = ", ".join(MONTHS[places].astype(str))
    assert f"out of line at {dates}. Without that" in " ".join(fit_ou(index).notes)


def test_shocks_with_memory_are_noted():
    assert "correlation" in repr(fit_ou(INDEX.rolling(3).mean()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([INDEX[:11]], "11 levels.*at least 12"),
        ([INDEX[:0]], "no levels"),
        ([INDEX.to_numpy()], "Series with a date"),
        ([INDEX.reset_index(drop=True)], "Series with a date"),
        ([INDEX - INDEX.mean()], "positive levels"),
        ([pd.concat([INDEX, INDEX[:1]])], "2000-01-01.* twice"),
        ([INDEX, INDEX], "constant"),
        ([INDEX[:100], INDEX[100:]], "0 levels within the dates of the deflator"),
        ([INDEX * np.tile([1, 9], 120)], "too high to measure"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_ou(*arguments)
