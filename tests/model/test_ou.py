"""Exact transitions, and the closed forms that rest on them."""

import numpy as np
import pytest
from reference import SURGE, Y
from scipy import integrate, stats

from catlib import Model, ou

MODEL = Model(y0=0.4, theta=0.1)


def has_the_law_at_half_a_year(sample):
    mean = 0.1 + 0.3 * np.exp(-7.07 * 0.5)
    variance = integrate.quad(lambda s: 0.2**2 * np.exp(-2 * 7.07 * s), 0, 0.5)[0]
    return stats.kstest(sample, stats.norm(mean, variance**0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("times", [[0.5], [0.01, 0.3, 0.5], np.linspace(0.05, 0.5, 10)])
def test_exact_steps_have_the_right_law_whatever_their_length(times):
    paths = ou.sample_paths(MODEL, times, 50_000, np.random.default_rng(0))
    assert has_the_law_at_half_a_year(paths[:, -1])


def test_euler_steps_fail_the_same_test():
    rng, y = np.random.default_rng(0), np.full(50_000, 0.4)
    for _ in range(10):
        y += 7.07 * (0.1 - y) * 0.05 + 0.2 * 0.05**0.5 * rng.standard_normal(y.size)
    assert not has_the_law_at_half_a_year(y)


@pytest.mark.parametrize("power", [1, 1.5, 2, 3.7])
@pytest.mark.parametrize(("centre", "spread"), [(0.1, 0.05), (-0.2, 0.3), (0.7, 0.1)])
def test_partial_moments_against_adaptive_quadrature(power, centre, spread):
    def integrand(y):
        return (np.exp(y) - np.exp(0.1)) ** power * stats.norm.pdf(y, centre, spread)

    exact = integrate.quad(integrand, 0.1, centre + 14 * spread, epsabs=1e-14)[0]
    assert ou.partial_moment(MODEL, centre, spread, power) == pytest.approx(exact, rel=1e-7)


def test_the_surge_value():
    np.testing.assert_allclose(ou.surge_value(Model(), Y), SURGE["independent"], rtol=1e-6)
    coupled = ou.surge_value(Model(), Y, coupled=True)
    np.testing.assert_allclose(coupled, SURGE["mean_field"], rtol=1e-6)
