"""Moments, samples and quadrature of the jump measures."""

import numpy as np
import pytest
from scipy import integrate, stats

from catlib import Model

FAMILIES = ["pareto", "lognormal", "weibull", stats.gamma(2, scale=0.1), stats.uniform(0.1, 0.5)]


def test_the_benchmark_moments():
    moments = [Model().jumps.moment(k) for k in range(4)]
    np.testing.assert_allclose(moments, [0.298004, 0.0341360, 0.0141346, 0.0538153], rtol=3e-6)


@pytest.mark.parametrize("seed", range(8))
def test_moments_against_adaptive_quadrature(seed):
    alpha, z_min, tau, order = np.random.default_rng(seed).uniform(
        [0.5, 0.01, 0.02, 0], [3, 1, 5, 3]
    )

    def integrand(s):
        z = np.exp(s)
        return 0.3 * alpha * z_min**alpha * z ** (order - alpha) * np.exp(-tau * (z - z_min))

    exact = integrate.quad(integrand, np.log(z_min), np.log(z_min + 60 / tau), epsabs=0)[0]
    assert Model(alpha=alpha, z_min=z_min, tau_j=tau).jumps.moment(order) == pytest.approx(
        exact, rel=1e-8
    )


def test_an_untempered_tail():
    jumps = Model(alpha=2.1, tau_j=0).jumps
    assert jumps.moment(2) == pytest.approx(0.3 * 0.05**2 * 2.1 / 0.1, rel=1e-9)
    assert jumps.moment(3) == np.inf


@pytest.mark.parametrize(("family", "shape"), [("lognormal", 1.35788), ("weibull", 0.45105)])
def test_the_matched_families(family, shape):
    jumps = Model(family=family).jumps
    assert jumps.law.args[0] == pytest.approx(shape, abs=1e-5)
    np.testing.assert_allclose(jumps.quantile([0.95, 0.995]), [0.27992, 0.99096], atol=1e-5)
    assert jumps.rate == Model().jumps.rate


@pytest.mark.parametrize("family", FAMILIES)
def test_samples_follow_the_density(family):
    jumps = Model(family=family, tau_j=2.0).jumps
    edges = np.append(0, jumps.quantile([0.2, 0.5, 0.8, 0.95, 0.99, 0.999]))
    chances = -np.diff([jumps.moment(0, z) for z in edges], append=0) / jumps.rate
    counts = np.histogram(jumps.sample(100_000, np.random.default_rng(1)), [*edges, np.inf])[0]
    assert stats.chisquare(counts, chances * counts.sum()).pvalue > 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_the_rule_is_positive_and_audits_itself(family):
    jumps = Model(family=family).jumps
    for nodes in (12, 200):
        rule = jumps.quadrature(nodes, 20.0)
        assert (rule.weights > 0).all() and rule.nodes.max() <= 20
        for k in (1, 2, 3):
            claimed = jumps.moment(k) * (1 - rule.omitted[k]) * (1 + rule.moment_errors[k])
            assert rule.weights @ rule.nodes**k == pytest.approx(claimed, rel=1e-9)
    assert max(map(abs, rule.moment_errors[1:])) < 1e-6


def test_a_discrete_law_keeps_its_atoms():
    law = stats.rv_discrete(values=([0.2, 1.5], [0.9, 0.1]))()
    rule = Model(family=law).jumps.quadrature()
    np.testing.assert_allclose([rule.nodes, rule.weights], [[0.2, 1.5], [0.27, 0.03]])
