"""Moments, samples and quadrature of the jump measures."""

import numpy as np
import pytest
from scipy import integrate, special, stats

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


HISTOGRAM = stats.rv_histogram(
    np.histogram(stats.lognorm.ppf(np.arange(1, 500) / 500, 1), 40), density=False
)


@pytest.mark.parametrize(
    "law",
    [
        stats.rv_discrete(values=([0.07, 0.6, 0.9], [0.7, 0.2, 0.1]))(),
        stats.rv_discrete(values=(np.arange(1, 301) / 70, np.full(300, 1 / 300)))(loc=0.1),
        stats.poisson(2, loc=0.5),
        stats.binom(5, 0.3, 0.1),
        stats.geom(0.5),
        HISTOGRAM,
        stats.triang(0.3),
        stats.beta(0.5, 0.5),
    ],
)
def test_moments_rules_and_samples_are_those_of_the_law_itself(law):
    jumps = Model(family=law).jumps
    z, w = jumps.rule(0.2, 2)
    for k, own in (1, law.mean()), (2, law.var() + law.mean() ** 2):
        assert jumps.moment(k) == pytest.approx(0.3 * own, rel=1e-7)
        assert w @ z**k == pytest.approx(0.3 * own, rel=1e-7)
    marks = jumps.sample(40_000, np.random.default_rng(0))
    assert abs(marks.mean() - law.mean()) < 4 * law.std() / 200


def test_a_law_that_contradicts_itself_is_refused():
    class Inconsistent(stats.rv_continuous):
        def _pdf(self, z):
            return 2 * z

        def _cdf(self, z):
            return z

    with pytest.raises(ValueError, match="misses its own distribution function"):
        Model(family=Inconsistent(a=0, b=1)()).jumps.moment(1)


@pytest.mark.parametrize("index", [-0.5, 0.0, 0.9, 1.5, 1.9])
def test_a_density_has_its_gamma_moments_and_splits_without_losing_variance(index):
    jumps = Model(family=lambda z: 0.01 * z ** (-1 - index) * np.exp(-z / 2)).jumps
    exact = 0.01 * special.gamma(2 - index) * 2 ** (2 - index)
    assert jumps.moment(2) == pytest.approx(exact, rel=1e-7)
    assert np.isinf(jumps.rate) == (index >= 0)
    large, (z, w) = jumps.split(0.02)
    assert large.rate == pytest.approx(0.02) and large.moment(2) + w @ z**2 == pytest.approx(exact)
    share = large.moment(0, 3.0) / large.rate
    above = (large.sample(100_000, np.random.default_rng(0)) > 3).sum()
    assert stats.binomtest(int(above), 100_000, share).pvalue > 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_compressed_table_keeps_four_moments_with_positive_rates(seed):
    rng = np.random.default_rng(seed)
    losses, rates = rng.lognormal(0, 2, 5000).round(2), rng.exponential(1e-3, 5000)
    model = Model(family={"loss": losses, "rate": rates})
    assert model == Model(family=(losses, rates)) and model.jumps.rate == pytest.approx(rates.sum())
    rule = model.jumps.quadrature(40, losses.max())
    assert rule.nodes.size <= 40 and (rule.weights > 0).all()
    for k in range(4):
        assert rule.weights @ rule.nodes**k == pytest.approx(rates @ losses**k, rel=1e-9)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"family": ([1, 2], [0.1, -1])}, "row 1 has the rate -1"),
        ({"family": ([1, 2], [0.1])}, "equally many"),
        ({"family": [(1, 0.1), (2, 0.01)]}, "looks like rows"),
        ({"family": {"size": [1], "rate": [1]}}, "columns 'loss' and 'rate'"),
        ({"family": ([1], [1]), "lambda_j": 2}, "lambda_j has no effect"),
        ({"family": lambda z: z**-3.2}, "finite second moment"),
        ({"family": np.sin}, "non-negative density"),
        ({"family": lambda z: 0 * z}, "positive somewhere"),
    ],
)
def test_a_bad_measure_is_named(fields, message):
    with pytest.raises(ValueError, match=message):
        Model(**fields).jumps.moment(2)
