"""A subclass means what Python says, and a parameter that would be misread is refused."""

import dataclasses
import pickle
from abc import ABC
from functools import cached_property

import numpy as np
import pytest
from classics import problem
from scipy import stats

import catlib
from catlib import Model


def value(model):
    return catlib.solve(model, tol=1e-3).value(model.x0, model.y0)


class Volatile(Model):
    sigma_x = 0.5


class Long(Model):
    horizon = 10


class Layer:
    cover: float = 4.0
    chi = 0.3


def test_defaults_come_from_every_parent_and_mixin():
    class Both(Layer, Volatile, Long, ABC):
        pass

    model = Both()
    assert (model.sigma_x, model.horizon, model.chi, model.cover) == (0.5, 10, 0.3, 4)
    assert model.replace(cover=1).cover == 1 and repr(Both(chi=1)).endswith("Both(chi=1)")


def test_a_mixin_that_the_model_hides_is_announced():
    with pytest.warns(UserWarning, match="Model.chi hides Layer.chi"):
        type("Late", (Model, Layer), {})


def test_a_default_or_a_method_may_be_assigned_later():
    model = problem(terminal_cost=lambda x, y: x**2)
    cls = type(model)
    cls.sigma_x = 0.5
    assert (model.sigma_x, value(cls())) == (0.1, pytest.approx(1.25))
    cls.drift = lambda self, x, y, u: 1.0
    assert value(cls()) == pytest.approx(4.25)

    volatile = Volatile()
    before = value(volatile)
    volatile.running_cost = lambda x, y, u: Model.running_cost(volatile, x, y, u) + (x > 1.5)
    assert value(volatile) > before + 1


def test_a_global_that_changes_between_two_solves_is_obeyed():
    settings = {"rate": 1.0, "fee": 0.0}

    class Cached(type(problem(loss=lambda y, z, u: z, terminal_cost=lambda x, y: x**2))):
        lambda_j = Model.lambda_j

        @cached_property
        def fee(self):
            return settings["fee"]

        def running_cost(self, x, y, u):
            return u**2 + self.fee

    model = Cached(family=lambda z: settings["rate"] * np.exp(-z))
    assert value(model) == pytest.approx(3.01, rel=1e-4)
    settings.update(rate=2.0, fee=1.0)
    assert value(model) == pytest.approx(6.01, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("drift", lambda s, x, y, u, t=0: t, "t would never be passed"),
        ("running_cost", lambda s, x, y, u, time=0: u, "time would never be passed"),
        ("terminal_cost", lambda s, x, y, u=0: x, "u would never be passed"),
        ("loss", lambda s, z, y, u: z, "z would receive y"),
        ("coupling", lambda s, x, y, u, t, means: x, "x would receive t"),
    ],
)
def test_a_parameter_that_would_be_misread_is_refused(name, method, message):
    with pytest.raises(ValueError, match=f"{name} must take .*{message}"):
        catlib.equilibrium(type("Bad", (Model,), {name: method})())


def test_other_names_and_a_date_at_any_place_are_obeyed():
    model = problem(
        drift=lambda surplus, price, hedge, rate=1.0: rate,
        running_cost=lambda t, x, y, u: u**2 + 2 * t,
        terminal_cost=lambda x, y: x,
    )
    assert value(model) == pytest.approx(3)


def test_a_pickle_holds_the_fields_alone():
    model = Model(family="weibull", pricing="fixed")
    before = pickle.dumps(model)
    catlib.solve(model, tol=0.1)
    assert pickle.dumps(model) == before and pickle.loads(before) == model


def test_scipys_newer_distributions_are_families():
    parts = [stats.Uniform(a=0.1, b=0.5), stats.Uniform(a=2.0, b=2.002)]
    model = Model(family=stats.Mixture(parts, weights=[0.99, 0.01]), lambda_j=2)
    second = 0.99 * (0.3**2 + 0.4**2 / 12) + 0.01 * 2.001**2
    assert model.jumps.moment(2) == pytest.approx(2 * second, rel=1e-5)
    assert model.jumps.sample(2000, np.random.default_rng(0)).mean() == pytest.approx(0.317, 0.05)
    assert "\n" not in repr(model)
    with pytest.raises(ValueError, match="non-negative marks"):
        Model(family=stats.Normal())


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="it is new in SciPy 1.16")
def test_a_newer_discrete_distribution_is_a_table():
    jumps = Model(family=stats.Binomial(n=5, p=0.3), lambda_j=2).jumps
    assert jumps.moment(2) == pytest.approx(2 * (1.05 + 1.5**2))


def test_a_transformed_scipy_distribution_is_a_family():
    newer = stats.truncate(stats.Normal(mu=0.2, sigma=0.1), lb=0)
    mean = stats.truncnorm(-2, np.inf, 0.2, 0.1).mean()
    assert Model(family=newer, lambda_j=1.0).jumps.moment(1) == pytest.approx(mean, rel=1e-6)


def test_slots_and_a_computed_field():
    @dataclasses.dataclass(frozen=True, kw_only=True, slots=True)
    class Slotted(Model):
        fee: float = 2.0

    class Computed(Model):
        twice: float = dataclasses.field(init=False, default=0.0)

        def __post_init__(self):
            super().__post_init__()
            object.__setattr__(self, "twice", 2 * self.chi)

    assert (Slotted().fee, Slotted(fee=3).replace(chi=1).fee, Slotted().chi) == (2, 3, Model.chi)
    assert Computed().replace(chi=1).twice == 2


def test_an_older_subclass_may_have_a_number_named_like_a_newer_method():
    with pytest.warns(UserWarning, match="arrival_factor is not a method"):

        class Older(Model):
            arrival_factor: float = 2.0

            def hedging_cost(self, u):
                return self.arrival_factor * super().hedging_cost(u)

    expected = catlib.solve(Model(chi=2 * Model.chi)).value(1, 0)
    assert catlib.solve(Older()).value(1, 0) == pytest.approx(expected, rel=1e-4)


def test_an_older_subclass_is_told_that_its_ruin_level_now_closes_the_firm():
    with pytest.warns(UserWarning, match="closes the firm"):

        class Older(Model):
            ruin_level: float = 0.0

            def shortfall(self, x):
                return np.maximum(self.ruin_level - x, 0.0)
