"""Subclasses of Model: reference values, exact solutions, and the three engines side by side."""

import dataclasses
import functools

import numpy as np
import pytest
from classics import problem, ruin
from general import EXPECTED, MARKETS, SINGLE, Base, BuildersMarket, Reinsured, X, Y, event_table
from scipy import integrate, special, stats

import catlib
from catlib import Model, crosscheck
from catlib import experiments as ex


@pytest.mark.parametrize("name", [*SINGLE, *MARKETS])
def test_the_reference_cases(name):
    expected = EXPECTED[name]
    solved = catlib.solve(SINGLE[name]) if name in SINGLE else catlib.equilibrium(MARKETS[name])
    assert abs(solved.value(X, Y) / expected["value"] - 1).max() <= min(solved.error, 2e-4)
    np.testing.assert_allclose(solved.hedge(X, Y), expected["hedge"], atol=2e-3)
    for aggregate, means in expected.get("means", {}).items():
        np.testing.assert_allclose(solved.mean(aggregate, [1, 2, 3, 4]), means, rtol=2e-4)


def test_fifty_thousand_events_are_their_continuous_limit_cut_at_the_same_place():
    marks, rates = event_table(50_000)
    solved = catlib.solve(Base(family=(marks, rates)), tol=1e-3)
    cut = 0.05 * (100 / 50_000) ** (-1 / 1.7)  # the largest hundred events stay as they are
    z = np.geomspace(0.05, cut, 2001)
    lumps = np.append(np.sqrt(z[1:] * z[:-1]), marks[:100])
    other = Base(family=(lumps, np.append(-0.3 * np.diff((z / 0.05) ** -1.7), rates[:100])))
    np.testing.assert_allclose(solved.value(X, Y), catlib.solve(other, tol=1e-3).value(X, Y), 1e-4)


class Quadratic(Model):
    def drift(self, x, y, u):
        return self.r * x + self.premium

    def running_cost(self, x, y, u):
        return self.hedging_cost(u) + 2 * (x - 1.3) ** 2

    def terminal_cost(self, x, y):
        return (x - 1.3) ** 2


@pytest.mark.parametrize("family", ["pareto", SINGLE["infinite_activity"].family, ([0.6], [0.1])])
def test_the_closed_form(family):
    model = Quadratic(family=family, u_max=3)
    solved, t, growth = catlib.solve(model), np.array([0, 2.2, 4.5])[:, None, None], 0.03
    leading = np.exp(growth * (5 - t)) + 2 * np.expm1(growth * (5 - t)) / growth
    exact = (
        special.lambertw(4 * leading * model.jumps.moment(2) * np.exp(2 * Y) / model.chi).real / 2
    )
    assert abs(solved.hedge(X, Y, t) - exact).max() <= min(solved.hedge_error, 1e-3)
    bend = np.diff(solved.value(np.array([[-2], [1], [4]]), Y), 2, axis=0) / 18
    np.testing.assert_allclose(bend, leading[0, 0, 0], rtol=1e-5)


class Manufactured(Model):
    """Its cost is made so that ``value`` and ``hedge`` solve the equation."""

    family = ([0.2, 0.7], [0.3, 0.1])
    horizon = kappa = 2.0

    def value(self, x, y, t):
        return np.exp(y / 2 - 0.2 * t) * np.hypot(1, x)

    def hedge(self, x, y, t):
        return 1 + 0.4 * np.tanh(x) * np.cos(y) - 0.1 * t

    def drift(self, x, y, u):
        return 0.1 * np.cos(y + u) - 0.05 * u * np.tanh(x) * np.exp(y)

    def volatility(self, x, y, u):
        return 0.2 * np.exp(y / 3) * (1 + u / 4 + u * np.tanh(x) / 8)

    def price_jump(self, z):
        return 0.2 * z

    def terminal_cost(self, x, y):
        return self.value(x, y, self.horizon)

    def running_cost(self, x, y, u, t):
        v = self.value(x, y, t)
        slope, bend = v * x / (1 + x**2), v / (1 + x**2) ** 2
        rate = self.drift(x, y, u) * slope + self.volatility(x, y, u) ** 2 / 2 * bend
        rate = rate + (-self.kappa * y / 2 + self.sigma_i**2 / 8 - 0.2 - self.delta) * v
        for z, w in zip(self.family.losses, self.family.rates, strict=True):
            loss = self.loss(y, z, u)
            rate = rate + w * (self.value(x - loss, y + 0.2 * z, t) - v + loss * slope)
        return (u - self.hedge(x, y, t)) ** 2 - rate


def test_a_manufactured_solution():
    model = Manufactured()
    solved = catlib.solve(model, x_range=(-4, 4), y_range=(-0.7, 0.7))
    states = np.random.default_rng(0).uniform([-4, -0.7, 0], [4, 0.7, 1.8], (60, 3)).T
    assert abs(solved.value(*states) / model.value(*states) - 1).max() <= solved.error <= 1e-4
    assert abs(solved.hedge(*states) - model.hedge(*states)).max() <= solved.hedge_error


def test_a_cost_that_jumps_in_surplus_and_in_time():
    """Without catastrophes or interest, surplus is normal and the cost is an integral."""

    class Fined(Base):
        r = lambda_j = terminal_omega = 0.0

        def running_cost(self, x, y, u, t):
            return self.hedging_cost(u) + (x < 1.17) * (3 if t > 1.3 else 1)

    def rate(t):
        return np.exp(-0.03 * t) * stats.norm.cdf(1.17, 1 + 0.08 * t, 0.1 * t**0.5)

    exact = integrate.quad(rate, 0, 1.3)[0] + 3 * integrate.quad(rate, 1.3, 5)[0]
    assert catlib.solve(Fined(u_max=0), tol=1e-3).value(1, 0) == pytest.approx(exact, rel=1e-5)


def test_price_jumps_of_infinitely_many_marks_have_their_exact_effect():
    """E e^Y has a closed form. A tenth of the mean jump lies in marks below 1e-10."""

    class Surging(Base):
        family = staticmethod(lambda z: 0.03 * z**-1.9 * np.exp(-3 * z))
        horizon, kappa, omega, terminal_omega = 2.0, 1.0, 0.0, 0.0

        def price_jump(self, z):
            return z / 2

        def terminal_cost(self, x, y):
            return np.exp(y)

    def cumulant(s):
        return 0.03 * special.gamma(-0.9) * ((3 - np.exp(-s) / 2) ** 0.9 - 3**0.9)

    exact = np.exp(integrate.quad(cumulant, 0, 2)[0] - 0.01 * np.expm1(-4) - 0.06)
    assert catlib.solve(Surging(u_max=0), tol=1e-3).value(1, 0) == pytest.approx(exact, rel=1e-4)


def test_frequent_equal_losses_do_not_unsettle_the_time_step():
    model = Base(family=([0.25], [2.0]))
    solved = catlib.solve(model, tol=1e-2)
    cost = catlib.simulate(model, solved, 20_000, steps=200).cost
    assert abs(cost.mean - solved.value(1, 0)) < 3 * cost.se < 0.1 * cost.mean


#: A short horizon and a light tail keep the grids small and the simulation precise.
SHORT = {"horizon": 2, "x0": 0.7, "tau_j": 2, "lambda_j": 3, "kappa": 2}
SHORT |= {"zeta": 0, "terminal_zeta": 0}
OVERRIDES = {
    "drift": lambda self, x, y, u: Model.drift(self, x, y, u) - 0.1 * np.exp(y),
    "volatility": lambda self, x, y, u: 0.2 + 0.05 * u * np.tanh(x),
    "loss": lambda self, y, z, u: Model.loss(self, y, z, u / (1 + z)) * 1.5,
    "price_jump": lambda self, z: 0.18 * z / (0.1 + z),
    "running_cost": lambda self, x, y, u, t: Model.running_cost(self, x, y, u) + t * (x - 1) ** 2,
    "terminal_cost": lambda self, x, y: 10 * Model.terminal_cost(self, x, y),
    "hedging_cost": lambda self, u: 0.05 * u + 4 * Model.hedging_cost(self, u),
    "retention": lambda self, u: np.exp(-np.asarray(u) / 4),
    "loss_income": lambda self, y, u: 0.5 * Model.loss_income(self, y, u),
    "shortfall": lambda self, x: np.maximum(0.7 - np.asarray(x), 0),
    "surge": lambda self, y: np.maximum(np.exp(y) - 0.6, 0),
    "jumps": property(lambda self: Model(tau_j=0.7, lambda_j=3).jumps),
    "aggregates": lambda self, x, y, u: {"weak": 2 + u, "surge": self.surge(y)},
    "coupling": lambda self, t, x, y, u, means: t * u**2 * (0.1 + means["weak"]),
    "terminal_coupling": lambda self, x, y, means: (0.1 + means["weak"]) * (x - 1) ** 2,
    "scarcity": lambda self, means: 1.8 + 10 * means["weak"],
}
COUPLED = ("aggregates", "coupling", "terminal_coupling", "scarcity")


@functools.cache
def unchanged(game, **fields):
    return catlib.cross_check(Model(**SHORT | fields), equilibrium=game)


@pytest.mark.parametrize("name", OVERRIDES)
def test_every_engine_follows_every_override(name, capsys):
    game, fields = name in COUPLED, {"zeta": 0.1} if name == "surge" else {}
    model = type("Changed", (Model,), {name: OVERRIDES[name]})(**SHORT | fields)
    before, after = unchanged(game, **fields), catlib.cross_check(model, equilibrium=game)
    assert after.agree and f"{after.simulation.value:#.4g}" in capsys.readouterr().out
    moved = after.default.value - before.default.value
    assert abs(moved) > 0.2 * before.default.value
    for engine in "monotone", "simulation":
        own = getattr(after, engine).value - getattr(before, engine).value
        assert own == pytest.approx(moved, rel=0.1)


def test_a_disagreement_is_announced(monkeypatch):
    monkeypatch.setattr(crosscheck, "mean_value", lambda solved: 1.2 * ex.initial_value(solved))
    with pytest.warns(catlib.AccuracyWarning, match="engines disagree"):
        assert not catlib.cross_check(Model(**SHORT)).agree


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("drift", lambda s, x, y, u: np.log(x), "drift returned nan at x = -"),
        ("volatility", lambda s, x, y, u: np.ravel(x + y + u), "volatility returned the shape"),
        ("loss", lambda s, y, z, u: z - u, "loss must not be negative.* u = "),
        ("loss", lambda s, y, z, u: z if z > 1 else 0, "loss must accept arrays"),
        ("loss", lambda s, y, z: z, "loss must take the arguments of Model.loss"),
        ("running_cost", lambda s, x, y, u: np.max(-x), "running_cost must treat each state alone"),
        ("running_cost", lambda s, x, y, u: np.exp(-x), "infinite.*running_cost returned inf at x"),
        ("running_cost", lambda s, x, y, u: 1 / np.abs(x - 0.77), "infinite.*running_cost.*0.77"),
        ("terminal_cost", lambda s, x, y: None, "terminal_cost must return real numbers"),
        ("terminal_cost", lambda s, x, y: x**4, "infinite.*terminal_cost grows as the power 4"),
        ("retention", lambda s, u: np.sqrt(1 - u), "retention returned nan at u = 2"),
        ("price_jump", lambda s, z: 0.5 * z, "infinite: price_jump is"),
        ("aggregates", lambda s, x, y, u: {"demand": u}, "coupling reads 'weak'"),
        ("scarcity", lambda s, means: 0, "scarcity must be positive"),
    ],
)
def test_a_bad_method_is_named_by_every_engine(name, method, message):
    model = type("Bad", (Model,), {name: method})(alpha=3, tau_j=0)
    grid = catlib.Grid.uniform(nt=4, nx=8, ny=4, nu=2)
    calls = [lambda: catlib.equilibrium(model), lambda: catlib.equilibrium(model, grid)]
    if name not in COUPLED:
        calls += [lambda: catlib.solve(model), lambda: catlib.simulate(model, 0.5, 10)]
    for call in calls:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_subclass_has_fields_with_or_without_a_decorator():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Decorated(Reinsured):
        layers: list = dataclasses.field(default_factory=list)

    assert repr(Reinsured(cover=2).replace(chi=1)) == "Reinsured(chi=1, cover=2)"
    assert Reinsured().zeta == 0 and Reinsured(cover=2) != Reinsured()
    assert Decorated(cover=1).replace(layers=[2]).cover == 1 and Decorated().layers == []
    with pytest.raises(dataclasses.FrozenInstanceError):
        Reinsured().cover = 1
    with pytest.raises(ValueError, match="Reinsured has no field 'covr'; did you mean 'cover'"):
        Reinsured().replace(covr=1)
    with pytest.raises(ValueError, match="cover must be a number"):
        Reinsured(cover=np.nan)


def test_a_misspelt_override_and_a_field_that_hides_a_method_are_caught():
    with pytest.warns(UserWarning, match="overrides nothing; did you mean running_cost"):
        type("Misspelt", (Model,), {"runing_cost": lambda self, x, y, u: 0})
    with pytest.raises(ValueError, match="would hide Model.growth"):
        type("Hiding", (Model,), {"__annotations__": {"growth": float}, "growth": 0.02})


def test_a_sweep_shares_a_solve_only_where_that_is_valid():
    class Scaled(Model):
        def terminal_cost(self, x, y):
            return super().terminal_cost(x, y) + 20 * self.zeta * self.shortfall(x) ** 2

    table = catlib.sweep(Scaled(), {"zeta": [0, 1], "terminal_zeta": [0, 1]}, tol=1e-2, workers=1)
    assert (
        table.hedge[0] == pytest.approx(table.hedge[1]) and table.hedge[1] < table.hedge[2] - 0.05
    )
    direct = catlib.solve(Scaled(zeta=1, terminal_zeta=1), tol=1e-2)
    assert table.value[3] == pytest.approx(direct.value(1, 0), rel=1e-6)
    assert ex.restart(direct, Scaled(zeta=0, terminal_zeta=1)).hedge(1, 0) == table.hedge[1]


def test_a_grid_that_cannot_see_a_step_says_that_it_cannot_tell(capsys):
    class Fined(Base):
        def running_cost(self, x, y, u):
            return super().running_cost(x, y, u) + 30 * (y > 0.12)

    check = catlib.cross_check(Fined(horizon=2))
    assert check.agree and check.verdicts == {"monotone": "cannot tell", "simulation": "agrees"}
    assert "steps or fine detail in the price" in capsys.readouterr().out


def test_identical_types_are_one_type_and_others_add_up():
    model, other = BuildersMarket(), BuildersMarket(lambda_j=0.1)
    alone = catlib.equilibrium(model, tol=1e-2)
    twins = catlib.equilibrium([model, model], shares=[0.3, 0.7], tol=1e-2)
    assert twins[1].value(1, 0) == pytest.approx(alone.value(1, 0), rel=1e-9)

    mixed = catlib.equilibrium([model, other], shares=[0.3, 0.7], tol=1e-2, start={"demand": 1})
    own = [ex.expected(kind, lambda x, y, u: np.exp(-u), 2.0) for kind in mixed]
    assert mixed.mean("demand", 2.0) == pytest.approx(0.3 * own[0] + 0.7 * own[1], rel=1e-9)
    # The safer type hedges less, so it leaves more demand, which the other type pays for.
    assert own[1] > own[0] and mixed[0].value(1, 0) > 1.01 * alone.value(1, 0)
    assert mixed.exploitability < 1e-6


def test_a_coupling_needs_no_aggregates():
    class Taxed(Base):
        def aggregates(self, x, y, u):
            return {}

        def coupling(self, t, x, y, u, means):
            return 0.1

    taxed, plain = catlib.equilibrium(Taxed(), tol=1e-2), catlib.solve(Base(), tol=1e-2)
    extra = -0.1 * np.expm1(-0.15) / 0.03
    assert taxed.value(1, 0) - plain.value(1, 0) == pytest.approx(extra, rel=1e-4)


def test_damping_changes_the_path_and_not_the_equilibrium():
    quick, slow = (catlib.equilibrium(BuildersMarket(), tol=1e-2, damping=d) for d in (1, 0.3))
    assert slow.residuals[1] > 5 * quick.residuals[1]
    assert slow.value(1, 0) == pytest.approx(quick.value(1, 0), rel=2e-3)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Model(), {"shares": [1]}, "shares has no effect"),
        ([Model(), Model()], {}, "shares must be 2 numbers"),
        ([Model(), Model()], {"shares": [1, 1]}, "sum to 1"),
        ([Model(), Model(horizon=1)], {"shares": [0.5, 0.5]}, "one horizon"),
        ([Model(), BuildersMarket()], {"shares": [0.5, 0.5]}, "same aggregates"),
        (Model(), {"damping": 0}, "damping must be"),
        (Model(), {"start": {"demand": 1}}, "no aggregate 'demand'"),
    ],
)
def test_bad_arguments_of_an_equilibrium(model, options, message):
    with pytest.raises(ValueError, match=message):
        catlib.equilibrium(model, **options)


def test_shortcuts_of_the_papers_coupling_are_refused_by_name():
    with pytest.raises(ValueError, match="overrides aggregates and scarcity"):
        ex.planner(BuildersMarket())


@pytest.mark.parametrize("name", ["balance_sheet", "overwhelmed", "own_costs"])
def test_the_first_order_condition_of_a_subclass(name):
    cost, benefit = ex.first_order_condition(catlib.solve(SINGLE[name]), 0.8, 0.1)
    assert cost == pytest.approx(benefit, rel=2e-3) and cost > 0.01


def test_a_cross_check_of_a_value_that_cancels_to_zero():
    model = problem(terminal_cost=lambda x, y: (x - 1) ** 2 - 0.25, sigma_x=0.5, horizon=1.0)
    assert set(catlib.cross_check(model).verdicts.values()) == {"agrees"}


def test_a_margin_above_the_value_is_no_agreement():
    rare_ruin = ruin(sigma_x=0.22, horizon=1.0)  # a chance of 5e-6
    with pytest.warns(catlib.AccuracyWarning, match="neither other engine can tell"):
        assert not catlib.cross_check(rare_ruin).agree


def test_the_mean_of_a_function_with_a_step_of_its_own_warns():
    best = catlib.solve(Model())
    with pytest.warns(catlib.AccuracyWarning, match="this mean"):
        ex.expected(best, lambda x, y, u: x < 1.13, np.linspace(0.1, 1, 10))
