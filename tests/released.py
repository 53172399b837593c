"""A program written against the three releases, with what their API pages offered."""

import dataclasses
import functools
import pickle
import warnings

import numpy as np
from scipy import stats

import catlib
from catlib import Grid, Model, experiments
from catlib.crosscheck import CrossCheck
from catlib.data.reversion import OUFit
from catlib.data.severity import SeverityFit
from catlib.highorder.solution import Equilibrium, Solution, numerical_error, restart
from catlib.industry import Industry
from catlib.jumps import JumpMeasure, JumpRule
from catlib.monotone.forward import Population
from catlib.monotone.game import GridEquilibrium
from catlib.monotone.solution import GridSolution
from catlib.montecarlo.estimate import Estimate
from catlib.montecarlo.market import finite_market
from catlib.montecarlo.simulation import Outcomes, Paths, Simulation


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Labelled(Model):
    label: str = "coastal"


def hyperbola(u):
    return 1 / (1 + u)


def model_and_measure():
    model = Labelled(chi=0.1, pricing="fixed", family=stats.gamma(2, scale=0.1)).replace(q=2.5)
    jumps, rule = model.jumps, Model().jumps.quadrature(nodes=12, z_max=5)
    assert isinstance(jumps, JumpMeasure) and isinstance(rule, JumpRule)
    return [
        *(model.retention(1), model.loss_income(0.2, 1), model.loss_income(0.2, 1, mean_mark=2)),
        *(model.shortfall(0.1), model.surge(0.3), model.hedging_cost(1), model.growth),
        *(model.running_cost(0.1, 0.3, 1), model.terminal_cost(0.1, 0.3), jumps.rate),
        *(jumps.density(0.2), jumps.moment(2, above=0.3), jumps.quantile(level=0.9)),
        *(rule.nodes[3], rule.weights[3], rule.z_max, rule.moment_errors[2], rule.omitted[2]),
        *Model().jumps.sample(size=2, rng=np.random.default_rng(0)),
    ]


def default_solver():
    model = Model(x0=0.6, y0=0.1, x0_sd=0.05, gamma_s=5, h=hyperbola)
    best, game = catlib.solve(model, tol=1e-4, y_range=(0, 0.9)), catlib.equilibrium(model)
    assert isinstance(best, Solution) and isinstance(game, Equilibrium)
    assert best.error <= 1e-4 and best.hedge_error < 2e-3 and game.exploitability < 1e-8
    assert game.iterations == len(game.residuals)
    assert numerical_error(experiments.initial_value, best) < 1e-5
    best, game = pickle.loads(pickle.dumps((best, game)))
    row = catlib.sweep(model, {"zeta": [1.0]}, workers=1).iloc[0]
    return [  # a hedge's error is absolute, so a tiny one is compared with 1
        *(best.value(-60, 0.9, t=2), 1 + best.hedge(10, -0.7), best.weak_moment(3)),
        *(best.exposure(2, p=3), best.expenditure(2), game.value(1, 0), game.weak_moment(4)),
        restart(best, model.replace(x0=1.5)).weak_moment(5),
        *experiments.first_order_condition(best, 1, 0),
        experiments.unhedged_exposure(model, p=2),
        experiments.initial_value(experiments.constant_hedge(model, 0.5)),
        experiments.social_cost(model, game),
        *row[["value", "hedge", "expenditure", "exposure"]],
    ]


def grids():
    model = Model(x0=0.4, gamma_s=20, pricing="fixed")
    grid = Grid.stretched(model, nt=10, nx=40, ny=8, nu=10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", catlib.AccuracyWarning)
        cut = catlib.solve(Model(), Grid.uniform(nt=10, nx=20, ny=6, nu=10))
    solved, game = catlib.solve(model, grid), catlib.equilibrium(model, grid, tol=1e-9)
    law = catlib.population(model, 1.0, grid)
    solved, game, law = pickle.loads(pickle.dumps((solved, game, law)))
    assert isinstance(solved, GridSolution) and isinstance(game, GridEquilibrium)
    assert isinstance(law, Population) and solved.error is game.disagreement is None
    return [
        *(cut.value(1, 0), cut.grid.lost_variance(Model()), *solved.x_range, *solved.y_range),
        *(solved.value(1, 0, 2), solved.hedge(1, 0), solved.generator(1.0)[50, 50]),
        *(game.value(1, 0), game.weak_moment(3), game.population.mass[5, 4, 30]),
        *(law.weak_moment(2), law.surplus_law(5)[32], law.substeps, law.times[1]),
    ]


def simulation():
    model = Model(x0=0.7)
    run = catlib.simulate(model, lambda x, y, t: np.clip(1 + y, 0, 2), 2000, 7, steps=20, p=3)
    paths = run.sample_paths(count=2)
    assert isinstance(run, Simulation) and isinstance(paths, Paths)
    assert isinstance(run.cost - run.expenditure, Estimate)
    gap = finite_market(catlib.equilibrium(model, tol=0.01), 2, markets=100, seed=1, steps=10)
    assert gap.insurers == 2 and gap.cost.se > 0 and gap.distance.mean > 0
    return [
        *(run.cost.mean, run.cost.se, *run.weak.interval, run.exposure.mean, run.expenditure.mean),
        *(run.quantile(0.05).mean, run.expected_shortfall(0.05).mean, paths.x[1, -1]),
    ]


def data(folder):
    rng, days = np.random.default_rng(0), np.datetime64("2000-01-01") + 12 * np.arange(400)
    months = np.datetime64("1990-01") + np.arange(300)
    noise = np.convolve(rng.normal(0, 0.03, 300), 0.8 ** np.arange(60))[:300]
    sizes = 10 * (1 + rng.pareto(1.2, 4000))
    sizes = sizes[rng.random(4000) < np.exp(-sizes / 60)][:400]
    for name, dates, numbers in ("loss", days, sizes), ("index", months, 100 * np.exp(noise)):
        rows = (f"{date},{number:.6f}\n" for date, number in zip(dates, numbers, strict=True))
        (folder / f"{name}.csv").write_text(f"date,{name}\n" + "".join(rows))
    severity = catlib.fit_severity(catlib.read_losses(folder / "loss.csv"), 10)
    prices = catlib.fit_ou(catlib.read_index(folder / "index.csv"))
    assert isinstance(severity, SeverityFit) and isinstance(prices, OUFit)
    model = catlib.model_from_fits(severity, prices, capital=100, share=0.5)
    return [
        *(severity.alpha, *severity.alpha_interval, severity.tau_j, severity.rate),
        *(prices.kappa, prices.sigma_i, model.lambda_j, model.z_min, model.y0),
    ]


# What commit ab09479 added.


class Layered(Model):
    attachment: float = 0.5
    zeta = 0.25

    def loss(self, y, z, u):
        gross = super().loss(y, z, u)
        return gross - np.clip(gross - self.attachment, 0, 4)

    def volatility(self, x, y, u, swing=0.3):
        return self.sigma_x * (1 + swing * np.tanh(x))

    def running_cost(self, x, y, u, t):
        return super().running_cost(x, y, u) * (1 + t / 10)


class Builders(Model):
    def aggregates(self, x, y, u):
        return super().aggregates(x, y, u) | {"demand": self.retention(u)}

    def scarcity(self, means):
        return 1 + means["demand"] / 2

    def price_jump(self, z):
        return 0.1 * z / (1 + z)


def small_marks(z):
    return 0.003 * z**-2.5 * np.exp(-0.1 * z)


EVENTS = [0.1, 0.5, 2.0], [0.2, 0.05, 0.01]


def general_measures():
    model, found = Layered(pricing="fixed"), []
    for jumps in Model(family=small_marks).jumps, Model(family=EVENTS).jumps:
        large, (z, rates) = jumps.split(0.1)
        found += [jumps.moment(2), large.rate, rates @ z**2, jumps.quadrature(20).nodes[-1]]
    return [*found, model.drift(1, 0, 1), model.loss(0, 2, 0), model.growth, model.scarcity({})]


class SteadyBuilders(Builders):
    price_jump = Model.price_jump


def general_default_solver():
    best = catlib.solve(Layered(), x_range=(-1, 2))
    assert not best.shortcoming
    return [
        *(best.value(-1, 0, 2), 1 + best.hedge(1, 0), experiments.mean_value(best)),
        restart(best, Layered(x0=0.8)).value(0.8, 0),
        experiments.expected(best, lambda x, y, u: x, 3),
        catlib.solve(Builders()).value(1, 0),
    ]


def default_industry(kind=SteadyBuilders):
    types = [kind(), kind(chi=0.1)]
    industry = catlib.equilibrium(types, shares=[0.4, 0.6], start={"demand": 0.5})
    assert isinstance(industry, Industry) and industry.exploitability < 1e-6
    assert industry.shares == (0.4, 0.6) and industry[1].share == 0.6
    return [industry[0].value(1, 0), industry[1].value(1, 0), industry.mean("demand", 2)]


def general_grids():
    found = []
    for model in Layered(), Model(family=small_marks), Model(family=EVENTS):
        grid = Grid.stretched(model, nt=8, nx=40, ny=8, nu=10)
        found += [grid.x[0], grid.x[25], catlib.solve(model, grid).value(1, 0)]
    grid = Grid.stretched(Builders(), nt=8, nx=40, ny=8, nu=10)
    game = catlib.equilibrium(Builders(), grid, tol=1e-9, damping=0.8)
    return [*found, game.value(1, 0), game.mean("demand", 2), game.population.mean("weak", 4)]


@functools.cache
def cross_check():
    return catlib.cross_check(Model(horizon=1, tau_j=2))


def general_simulation():
    models = Model(family=small_marks), Model(family=EVENTS, pricing="fixed"), Builders()
    runs = [catlib.simulate(model, 0.5, 2000, 3, steps=20) for model in models]
    check = cross_check()
    assert isinstance(check, CrossCheck) and check.agree and check.simulation.hedge is None
    return [
        *(run.cost.mean for run in runs),
        *(run.weak.mean for run in runs),
        check.monotone.value,
    ]


# What commit f36e678 added.


class Owned(Model):
    stake: float = 2.0
    ruin_level = 0.0
    horizon = 2.0

    def cost_at_ruin(self, x, y):
        return self.stake + np.maximum(-x, 0)


class Stormy(Model):
    months: float = 6.0
    horizon = 2.0

    def arrival_factor(self, t):
        return 12 / self.months * ((12 * t - 5) % 12 < self.months)


@functools.cache
def owners():
    """The best hedge under closure, and the row of a sweep that finds it again."""
    model = Owned(x0=0.6)
    return catlib.solve(model), catlib.sweep(model, {"stake": [2.0]}, workers=1).iloc[0]


def closure_default_solver():
    from matplotlib import pyplot

    best, row = owners()
    seasonal = catlib.solve(Stormy(pricing="fixed"))
    figure = best.plot(t=1.0, x_range=(0.1, 2))
    assert len(figure.axes) == 2 and row.status == "ok" and seasonal.ruin_probability(2) == 0
    pyplot.close(figure)
    return [
        *(best.model.cost_at_ruin(-1, 0), seasonal.model.arrival_factor(0.5)),
        *(best.value(0.6, 0), best.value(-0.5, 0, 1), 1 + best.hedge(0.6, 0), row.value),
        *(seasonal.value(1, 0), 1 + seasonal.hedge(1, 0, 0.5), seasonal.exposure(0.6)),
    ]


def chances_of_ruin():
    best, row = owners()
    return [*best.ruin_probability([1, 2]), row.ruin_probability]


def closure_grids():
    found = []
    for model in Owned(x0=0.6, gamma_s=20), Stormy(family=EVENTS, ruin_level=0.2):
        grid = Grid.stretched(model, nt=12, nx=40, ny=4, nu=10)
        solved = catlib.solve(model, grid)
        game = catlib.equilibrium(model, grid, tol=1e-9)
        law = catlib.population(model, 0.5, grid)
        found += [solved.value(1, 0), solved.ruin_probability(2), game.ruin_probability(1)]
        found += [game.share, law.ruin_probability(2), law.mass[-1].sum()]
    return found


def closure_simulation():
    found = []
    for model in Owned(x0=0.3), Stormy(family=EVENTS, ruin_level=0.2, pricing="fixed"):
        run = catlib.simulate(model, 0.5, 2000, 5, steps=20)
        ends = run.outcomes
        assert isinstance(ends, Outcomes)
        found += [run.cost.mean, run.ruin.mean, run.ruin.se, run.steps, ends.ruined.sum()]
        found += [(ends.weight * values).mean() for values in (ends.x, ends.y, ends.cost)]
    assert cross_check().verdicts == {"monotone": "agrees", "simulation": "agrees"}
    return found


def event_tables(folder):
    (folder / "rates.csv").write_text(
        "EventId,PERSPCODE,Rate,Loss\n1,GR,0.2,10\n1,GU,0.2,15\n2,GR,0.01,300\n2,GU,0.01,450\n"
    )
    (folder / "years.csv").write_text("Year,EventId,Loss\n1,11,40\n1,12,5\n7,13,120\n")
    (folder / "claims.csv").write_text(
        "date,peril,loss\n2001-03-01,wind,7\n2002-05-01,flood,9\n2003-07-01,wind,11\n"
    )
    gross = catlib.read_events(folder / "rates.csv", where={"PERSPCODE": "GR"})
    simulated = catlib.read_events(folder / "years.csv", years=20)
    wind = catlib.read_losses(folder / "claims.csv", where={"peril": ["wind"]})
    model = catlib.model_from_events(gross, capital=100, share=0.5, ruin_level=0.0)
    return [
        *(*gross.loss, *gross.rate, simulated.rate.sum(), simulated.loss @ simulated.rate, *wind),
        *(model.jumps.rate, model.jumps.moment(2), model.ruin_level),
    ]


#: Models of which each release has left pickles, solved and not.
STORED = {
    "20a2c19": lambda: [
        Model(chi=0.1),
        Model(family="weibull", h=hyperbola),
        Labelled(pricing="fixed"),
    ],
    "ab09479": lambda: [
        Layered(pricing="fixed"),
        Model(family=small_marks),
        Model(family=EVENTS),
        Model(family="lognormal"),
    ],
    "f36e678": lambda: [
        Owned(stake=3, pricing="fixed"),
        Stormy(months=4, family=EVENTS),
        Layered(ruin_level=-1, horizon=1, family="weibull"),
    ],
}
