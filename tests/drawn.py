"""Seeded models with random steps, bands and scales, whose values are known exactly.

Each kind takes a generator, and returns a model and its value at the start. A band is between a
thousandth and a third of its range wide, and is high enough to matter.
"""

import numpy as np
from classics import mean_square_pulled_to_zero, passage_chance, problem, quad, ruin
from scipy import stats

KINDS = {}


def kind(function):
    KINDS[function.__name__] = function
    return function


def draw(seed):
    """The name of this seed's kind, a model of it, and its value."""
    name = list(KINDS)[seed % len(KINDS)]
    return name, *KINDS[name](np.random.default_rng(seed))


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def band(rng, low, high):
    width = (high - low) * between(rng, 1e-3, 0.3)
    start = rng.uniform(low, high - width)
    return start, start + width


def inside(values, ends):
    return (ends[0] < values) & (values < ends[1])


def chance(law, ends):
    return law.cdf(ends[1]) - law.cdf(ends[0])


class Walk:
    """Brownian motion with drift in a random unit of money, which pays (x / unit)^2 at the end."""

    def __init__(self, rng):
        self.unit, self.horizon = between(rng, 1e-2, 1e4), between(rng, 0.5, 10)
        self.sigma = self.unit * between(rng, 0.1, 1) / self.horizon**0.5
        self.mu = self.unit * rng.uniform(-0.5, 0.5) / self.horizon
        self.last = self.law(self.horizon)
        self.value = self.last.moment(2) / self.unit**2
        self.usual = self.last.ppf([0.02, 0.98])

    def law(self, t):
        return stats.norm(self.unit + self.mu * t, self.sigma * t**0.5)

    def model(self, final=lambda x, y: 0.0, **members):
        own = {
            "drift": lambda x, y, u: self.mu,
            "terminal_cost": lambda x, y: (x / self.unit) ** 2 + final(x, y),
            "x0": self.unit,
            "x_crit": self.unit / 2,
            "sigma_x": self.sigma,
            "horizon": self.horizon,
        }
        return problem(**own | members)

    def over_time(self, function, ends=None):
        """An integral in the root of time, in which a law that starts at a point is smooth."""
        return quad(lambda s: 2 * s * function(s**2), *np.sqrt(ends or (0, self.horizon)))


def prices(rng):
    """The fields of an OU price, and its law at a date."""
    kappa, sigma, start = between(rng, 0.3, 8), between(rng, 0.1, 0.5), rng.uniform(-0.2, 0.2)

    def law(t):
        return stats.norm(
            start * np.exp(-kappa * t), sigma * (-np.expm1(-2 * kappa * t) / (2 * kappa)) ** 0.5
        )

    return {"kappa": kappa, "sigma_i": sigma, "y0": start}, law


@kind
def final_band_in_surplus(rng):
    walk = Walk(rng)
    ends = band(rng, walk.last.ppf(1e-6), walk.last.isf(1e-6))
    height = between(rng, 0.02, 0.5) / max(chance(walk.last, ends), 1e-3)
    return walk.model(lambda x, y: height * inside(x, ends)), walk.value + height * chance(
        walk.last, ends
    )


@kind
def running_band_in_surplus(rng):
    walk, height = Walk(rng), between(rng, 1, 30)
    ends = band(rng, walk.last.ppf(1e-3), walk.last.isf(1e-3))
    model = walk.model(running_cost=lambda x, y, u: u**2 + height * inside(x, ends))
    return model, walk.value + height * walk.over_time(lambda t: chance(walk.law(t), ends))


@kind
def bump_in_surplus(rng):
    walk = Walk(rng)
    centre, width = rng.uniform(*walk.usual), walk.last.std() * between(rng, 0.005, 0.5)
    model = walk.model(lambda x, y: width**0.5 * walk.unit**0.5 * stats.norm.pdf(x, centre, width))
    seen = stats.norm.pdf(centre, walk.last.mean(), np.hypot(width, walk.last.std()))
    return model, walk.value + width**0.5 * walk.unit**0.5 * seen


@kind
def ripple_in_surplus(rng):
    walk = Walk(rng)
    wave = between(rng, 1, 30) / walk.last.std()
    exact = np.cos(wave * walk.last.mean()) * np.exp(-((wave * walk.last.std()) ** 2) / 2)
    return walk.model(lambda x, y: 1 + np.cos(wave * x)), walk.value + 1 + exact


@kind
def band_in_time(rng):
    walk = Walk(rng)
    ends, cost = band(rng, 0, walk.horizon), between(rng, 0.02, 1)
    height = cost / (ends[1] - ends[0])
    model = walk.model(running_cost=lambda x, y, u, t: u**2 + height * (ends[0] < t < ends[1]))
    return model, walk.value + cost


@kind
def wave_in_time(rng):
    walk = Walk(rng)
    speed = 2 * np.pi * rng.integers(1, 50) / walk.horizon
    model = walk.model(running_cost=lambda x, y, u, t: u**2 + 1 + np.cos(speed * t))
    return model, walk.value + walk.horizon


@kind
def band_in_price(rng):
    walk, (fields, law), height = Walk(rng), prices(rng), between(rng, 1, 30)
    ends = band(rng, *law(walk.horizon).ppf([1e-4, 1 - 1e-4]))
    ends = ends[0], max(ends[1], ends[0] + 0.003)
    model = walk.model(running_cost=lambda x, y, u: u**2 + height * inside(y, ends), **fields)
    return model, walk.value + height * walk.over_time(lambda t: chance(law(t), ends))


@kind
def rebate_on_hedges(rng):
    walk, top = Walk(rng), between(rng, 0.5, 20)
    ends, rebate = band(rng, 0, top), between(rng, 0.3, 2) / walk.horizon

    def cost(x, y, u):
        return (u / top) ** 2 / walk.horizon - rebate * inside(u, ends)

    saving = min((ends[0] / top) ** 2 - rebate * walk.horizon, 0)
    return walk.model(running_cost=cost, u_max=top, final=lambda x, y: 2.0), walk.value + 2 + saving


@kind
def fixed_cost_of_hedging(rng):
    """The hedge is a drift, and any hedge at all has a fee."""
    fee, gain = rng.uniform(0.05, 0.5), rng.uniform(0.5, 2)
    model = problem(
        drift=lambda x, y, u: gain * u,
        running_cost=lambda x, y, u: u**2 + fee * (u > 0),
        terminal_cost=lambda x, y: 5 - x,
    )
    return model, 4 + min(fee - gain**2 / 4, 0)


@kind
def band_in_the_loss(rng):
    walk, rate, law = Walk(rng), between(rng, 0.1, 2), stats.expon(scale=0.3)
    ends = np.exp(band(rng, np.log(0.02), np.log(2)))
    ends[1] = max(ends[1], 1.01 * ends[0])
    model = walk.model(
        loss=lambda y, z, u: walk.unit * z * (1 + 3 * inside(z, ends)), lambda_j=rate, family=law
    )
    second = 0.18 + 15 * quad(lambda z: z**2 * law.pdf(z), *ends)
    return model, walk.value + walk.horizon * rate * second


@kind
def peak_in_the_density(rng):
    walk, size, rate = Walk(rng), between(rng, 0.1, 5), between(rng, 0.01, 0.2)
    ends = size, size * (1 + between(rng, 1e-3, 0.1))

    def density(z):
        return np.exp(-z / 0.2) + rate * inside(z, ends) / (ends[1] - ends[0])

    model = walk.model(loss=lambda y, z, u: walk.unit * z, family=density)
    return model, walk.value + walk.horizon * (
        2 * 0.2**3 + rate * stats.uniform(size, ends[1] - size).moment(2)
    )


@kind
def loss_that_steps_with_the_price(rng):
    walk, (fields, law) = Walk(rng), prices(rng)
    step = law(walk.horizon).ppf(rng.uniform(0.05, 0.95))
    model = walk.model(
        loss=lambda y, z, u: walk.unit * z * (1 + (y > step)),
        lambda_j=1.0,
        family=stats.expon(scale=0.2),
        **fields,
    )
    return model, walk.value + 0.08 * walk.over_time(lambda t: 1 + 3 * law(t).sf(step))


@kind
def short_season(rng):
    walk = Walk(rng)
    ends, storms = band(rng, 0, walk.horizon), between(rng, 0.3, 3)
    model = walk.model(
        arrival_factor=lambda t: inside(t, ends) * storms / (ends[1] - ends[0]),
        loss=lambda y, z, u: walk.unit * z,
        lambda_j=1.0, family=stats.expon(scale=0.3),
    )  # fmt: skip
    return model, walk.value + 0.18 * storms


@kind
def geometric_motion(rng):
    mu, horizon, power = rng.uniform(-0.1, 0.15), between(rng, 0.5, 10), rng.choice([1, 2, 3])
    sigma, start = between(rng, 0.2, 1.5) / horizon**0.5, between(rng, 0.1, 100)
    model = problem(
        drift=lambda x, y, u: mu * x,
        volatility=lambda x, y, u: sigma * x,
        terminal_cost=lambda x, y: np.abs(x) ** power,
        horizon=horizon, x0=start,
    )  # fmt: skip
    return model, start**power * np.exp(power * (mu + (power - 1) * sigma**2 / 2) * horizon)


@kind
def pull_to_a_far_level(rng):
    level, pull, sigma = between(rng, 3, 300), between(rng, 0.3, 3), between(rng, 0.1, 3)
    model = problem(
        drift=lambda x, y, u: pull * (level - x),
        terminal_cost=lambda x, y: (x - level) ** 2 + 1,
        sigma_x=sigma,
        horizon=3.0,
    )
    left = np.exp(-6 * pull)
    return model, 1 + (level - 1) ** 2 * left + sigma**2 * (1 - left) / (2 * pull)


@kind
def step_in_the_drift(rng):
    level, speed, sigma = rng.uniform(-0.5, 0.9), between(rng, 0.2, 2), between(rng, 0.3, 1)
    model = problem(
        drift=lambda x, y, u: -speed * np.sign(x - level),
        terminal_cost=lambda x, y: (x - level) ** 2,
        sigma_x=sigma,
    )
    return model, mean_square_pulled_to_zero(1 - level, speed, sigma, 1)


@kind
def step_in_the_volatility(rng):
    """From the step itself, the motion is above it with the chance low / (low + high)."""
    level, low, high = rng.uniform(-2, 2), between(rng, 0.1, 1), between(rng, 0.1, 1)
    model = problem(
        volatility=lambda x, y, u: np.where(x > level, high, low),
        terminal_cost=lambda x, y: (x - level) ** 2,
        x0=level,
    )
    return model, low * high


@kind
def passage_to_ruin(rng):
    walk = Walk(rng)
    height = walk.last.std() * between(rng, 0.1, 2.5)
    model = ruin(
        drift=lambda x, y, u: walk.mu,
        x0=walk.unit, ruin_level=walk.unit - height, sigma_x=walk.sigma, horizon=walk.horizon,
    )  # fmt: skip
    return model, passage_chance(height, walk.mu, walk.sigma, walk.horizon)


@kind
def band_in_surplus_for_a_while(rng):
    walk, height = Walk(rng), between(rng, 5, 50)
    ends, start = band(rng, *walk.usual), rng.uniform(0, 0.9)
    dates = walk.horizon * start, walk.horizon * (start + between(rng, 0.03, 0.1))
    model = walk.model(
        running_cost=lambda x, y, u, t: u**2 + height * inside(x, ends) * inside(t, dates)
    )
    return model, walk.value + height * walk.over_time(lambda t: chance(walk.law(t), ends), dates)


@kind
def band_that_moves_with_the_price(rng):
    """No mesh can follow this one, so the solver may only warn."""
    walk, (fields, law) = Walk(rng), prices(rng)
    tilt = walk.unit * between(rng, 0.1, 3)
    price = law(walk.horizon)
    mixed = stats.norm(
        walk.last.mean() + tilt * price.mean(), np.hypot(walk.last.std(), tilt * price.std())
    )
    ends = band(rng, *mixed.ppf([0.01, 0.99]))
    model = walk.model(lambda x, y: 5.0 * inside(x + tilt * y, ends), **fields)
    return model, walk.value + 5 * chance(mixed, ends)
