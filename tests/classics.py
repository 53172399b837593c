"""Classical problems of stochastic control, finance and ruin theory, with their exact answers.

Each function returns a model and its value at the start. A control that may be negative is written
as ``u - REACH``. A stationary solution, used as the terminal cost, solves the finite horizon too.
"""

import numpy as np
from scipy import integrate, optimize, stats

from catlib import Model

REACH = 6.0
CLASSICS = {}


def classic(function):
    CLASSICS[function.__name__] = function
    return function


def problem(**members):
    """A model with no catastrophes, interest, discount or costs, but for ``members``.

    A method is given as a function without ``self``.
    """
    defaults = {
        "lambda_j": 0.0,
        "delta": 0.0,
        "horizon": 1.0,
        "drift": lambda x, y, u: 0.0,
        "running_cost": lambda x, y, u: u**2,
        "terminal_cost": lambda x, y: 0.0,
    }
    if isinstance(members.get("family"), tuple) or callable(members.get("family")):
        del defaults["lambda_j"]
    members = defaults | members
    wrapped = {name: staticmethod(v) if callable(v) else v for name, v in members.items()}
    return type("Problem", (Model,), wrapped)()


def backward(rates, last, horizon):
    """The solution at t = 0 of an ODE in the time to go."""
    solved = integrate.solve_ivp(lambda _, v: rates(*v), (0, horizon), last, rtol=1e-11, atol=1e-13)
    return solved.y[:, -1]


def quad(function, low, high, **options):
    return integrate.quad(function, low, high, epsabs=1e-12, limit=400, **options)[0]


# Linear-quadratic control: V = A x^2 + C, with a Riccati equation for A.


@classic
def regulator(pull=-0.4, sigma=0.3, delta=0.1):
    model = problem(
        drift=lambda x, y, u: pull * x + u - REACH,
        running_cost=lambda x, y, u: x**2 + (u - REACH) ** 2,
        terminal_cost=lambda x, y: x**2 / 2,
        u_max=2 * REACH, sigma_x=sigma, delta=delta, horizon=2.0,
    )  # fmt: skip
    a, c = backward(
        lambda a, c: [1 + (2 * pull - delta) * a - a**2, sigma**2 * a - delta * c], [0.5, 0], 2
    )
    return model, a + c


@classic
def regulator_with_noise_in_the_state(sigma=0.3):
    model = problem(
        drift=lambda x, y, u: u - REACH,
        volatility=lambda x, y, u: sigma * x,
        running_cost=lambda x, y, u: x**2 + (u - REACH) ** 2,
        u_max=2 * REACH,
    )
    return model, backward(lambda a: [1 + sigma**2 * a - a**2], [0], 1)[0]


@classic
def regulator_with_noise_in_the_control(sigma=0.4):
    model = problem(
        drift=lambda x, y, u: -u,
        volatility=lambda x, y, u: sigma * u,
        terminal_cost=lambda x, y: x**2,
        u_max=3.0,
    )
    return model, backward(lambda a: [-(a**2) / (1 + sigma**2 * a)], [1], 1)[0]


@classic
def regulator_with_jumps(rate=2.0, size=0.15):
    model = problem(
        drift=lambda x, y, u: u - REACH,
        loss=lambda y, z, u: z,
        running_cost=lambda x, y, u: x**2 + (u - REACH) ** 2,
        u_max=2 * REACH, sigma_x=0.3, lambda_j=rate, family=stats.expon(scale=size),
    )  # fmt: skip
    return model, np.tanh(1) + (0.09 + 2 * rate * size**2) * np.log(np.cosh(1))


@classic
def liquidation(risk=2.0, leftover=3.0):
    """Almgren and Chriss: sell at the rate u, with no noise at all."""
    model = problem(
        drift=lambda x, y, u: -u,
        running_cost=lambda x, y, u: u**2 + risk * x**2,
        terminal_cost=lambda x, y: leftover * x**2,
        u_max=5.0, sigma_x=0.0,
    )  # fmt: skip
    return model, backward(lambda a: [risk - a**2], [leftover], 1)[0]


@classic
def logarithmic_transform(sigma=0.6):
    """With a quadratic cost of control, exp(-V / sigma^2) solves the heat equation."""

    def cost(x):
        return np.hypot(1, 2 * x) + np.cos(2 * x) * np.exp(-(x**2) / 4)

    model = problem(
        drift=lambda x, y, u: u - REACH,
        running_cost=lambda x, y, u: (u - REACH) ** 2 / 2,
        terminal_cost=lambda x, y: cost(x),
        u_max=2 * REACH, sigma_x=sigma,
    )  # fmt: skip
    return model, -(sigma**2) * np.log(
        stats.norm(1, sigma).expect(lambda x: np.exp(-cost(x) / sigma**2))
    )


def linear_quadratic_game(herding=0.6, sigma=0.3):
    """Each player is drawn to a share of the mean. V = A x^2 + B x + C, with A = tanh(1 - t)."""
    model = problem(
        drift=lambda x, y, u: u - REACH,
        running_cost=lambda x, y, u: (u - REACH) ** 2,
        aggregates=lambda x, y, u: {"x": x},
        coupling=lambda t, x, y, u, means: (x - herding * means["x"]) ** 2,
        u_max=2 * REACH, sigma_x=sigma,
    )  # fmt: skip
    # The mean solves m'' = (1 - herding) m, and the deviation from it is a regulator's.
    speed = np.sqrt(1 - herding)

    def mean(t):
        return np.cosh(speed * (1 - t)) / np.cosh(speed)

    along = quad(
        lambda t: (speed * np.tanh(speed * (1 - t)) * mean(t)) ** 2 + (speed**2 * mean(t)) ** 2,
        0,
        1,
    )
    return model, along + sigma**2 * np.log(np.cosh(1)), mean


# Portfolios: u is the share of wealth in the stock.


def portfolio(utility, horizon, r=0.02, excess=0.04, sigma=0.25):
    return problem(
        drift=lambda x, y, u: (r + excess * u) * x,
        volatility=lambda x, y, u: sigma * u * x,
        running_cost=lambda x, y, u: 0.0,
        terminal_cost=lambda x, y: -utility(x),
        horizon=horizon,
    )


def certain_growth(aversion, r=0.02, excess=0.04, sigma=0.25):
    return r + (excess / sigma) ** 2 / (2 * aversion)


@classic
def merton_over_ten_years(power=0.5):
    model = portfolio(lambda x: np.maximum(x, 0) ** power / power, 10.0)
    return model, -np.exp(power * certain_growth(1 - power) * 10) / power


@classic
def merton_with_more_aversion():
    """The utility -1 / x is held at a wealth that the best policy has no chance of reaching."""
    return portfolio(lambda x: -1 / np.maximum(x, 0.05), 5.0), np.exp(-certain_growth(2) * 5)


@classic
def kelly():
    return portfolio(lambda x: np.log(np.maximum(x, 0.01)), 5.0), -certain_growth(1) * 5


@classic
def merton_with_consumption(mu=0.05, sigma=0.2, delta=0.1):
    """u is the share of wealth consumed a year, and V = -2 sqrt(A x)."""
    model = problem(
        drift=lambda x, y, u: (mu - u) * x,
        volatility=lambda x, y, u: sigma * x,
        running_cost=lambda x, y, u: -2 * np.sqrt(u * np.maximum(x, 0)),
        terminal_cost=lambda x, y: -2 * np.sqrt(np.maximum(x, 0)),
        horizon=3.0, delta=delta,
    )  # fmt: skip
    return model, -2 * np.sqrt(
        backward(lambda a: [1 + (mu - sigma**2 / 4 - 2 * delta) * a], [1], 3)[0]
    )


@classic
def mean_variance(target=1.5, r=0.03, excess=0.05, sigma=0.25):
    """Markowitz in continuous time: come close to a target. u is the amount in the stock."""
    model = problem(
        drift=lambda x, y, u: r * x + excess * u,
        volatility=lambda x, y, u: sigma * u,
        running_cost=lambda x, y, u: 0.0,
        terminal_cost=lambda x, y: (x - target) ** 2,
        horizon=2.0, u_max=3.0,
    )  # fmt: skip
    return model, (np.exp(2 * r) - target) ** 2 * np.exp(-2 * (excess / sigma) ** 2)


# Reinsurance: the variance of final surplus against the reinsurer's loading.


@classic
def excess_of_loss_retention(loading=0.8, rate=1.5, size=0.3):
    model = problem(
        loss=lambda y, z, u: np.minimum(z, u),
        running_cost=lambda x, y, u: loading * rate * size * np.exp(-u / size),
        terminal_cost=lambda x, y: x**2,
        lambda_j=rate, family=stats.expon(scale=size),
    )  # fmt: skip
    best, law = loading / 2, stats.expon(scale=size)
    kept = quad(lambda z: 2 * z * law.sf(z), 0, best)
    return model, 1.01 + rate * (kept + loading * size * law.sf(best))


@classic
def proportional_retention(loading=0.5, rate=1.5, size=0.3):
    model = problem(
        loss=lambda y, z, u: u * z,
        running_cost=lambda x, y, u: loading * rate * size * (1 - u),
        terminal_cost=lambda x, y: x**2,
        lambda_j=rate, family=stats.expon(scale=size), u_max=1.0,
    )  # fmt: skip
    best = loading / (4 * size)
    return model, 1.01 + rate * (2 * (best * size) ** 2 + loading * size * (1 - best))


# Bang-bang control.


def mean_square_pulled_to_zero(start, speed, sigma, horizon):
    """Under the drift -speed sign(x), |X| is a reflected Brownian motion, whose law is known."""
    normal = stats.norm(scale=sigma * horizon**0.5)

    def beyond(r):
        reflected = np.exp(-2 * speed * r / sigma**2 + normal.logcdf(speed * horizon - r - start))
        return normal.sf(r - start + speed * horizon) + reflected

    return quad(lambda r: 2 * r * beyond(r), 0, start + 12 * normal.std())


@classic
def predicted_miss(sigma=0.7):
    """Benes: steer at full speed towards 0."""
    model = problem(
        drift=lambda x, y, u: u - 1,
        running_cost=lambda x, y, u: 0.0,
        terminal_cost=lambda x, y: x**2,
        sigma_x=sigma,
    )
    return model, mean_square_pulled_to_zero(1, 1, sigma, 1)


@classic
def bounded_velocity_follower(sigma=0.8):
    """The ergodic problem, which costs sigma^4 / 2 a year."""

    def relative(x):
        return np.abs(x) ** 3 / 3 + sigma**2 * x**2 / 2

    model = problem(
        drift=lambda x, y, u: u - 1,
        running_cost=lambda x, y, u: x**2,
        terminal_cost=lambda x, y: relative(x),
        sigma_x=sigma, horizon=2.0,
    )  # fmt: skip
    return model, relative(1) + sigma**4


# Options, and other expectations.


def call(spot, strike, r, sigma, horizon):
    """Black and Scholes."""
    spread = sigma * horizon**0.5
    score = (np.log(spot / strike) + r * horizon) / spread + spread / 2
    return spot * stats.norm.cdf(score) - strike * np.exp(-r * horizon) * stats.norm.cdf(
        score - spread
    )


def option(payoff, r=0.05, sigma=0.3, **members):
    defaults = {
        "drift": lambda x, y, u: r * x,
        "volatility": lambda x, y, u: sigma * x,
        "terminal_cost": lambda x, y: payoff(x),
    }
    return problem(**defaults | members, delta=r)


@classic
def european_call():
    return option(lambda x: np.maximum(x - 1.1, 0)), call(1, 1.1, 0.05, 0.3, 1)


@classic
def digital_call():
    score = (0.05 - 0.045 - np.log(1.1)) / 0.3
    return option(lambda x: x > 1.1), np.exp(-0.05) * stats.norm.cdf(score)


@classic
def down_and_out_call(barrier=0.85):
    model = option(lambda x: np.maximum(x - 1.1, 0), ruin_level=barrier)
    image = barrier ** (2 * 0.05 / 0.09 - 1) * call(barrier**2, 1.1, 0.05, 0.3, 1)
    return model, call(1, 1.1, 0.05, 0.3, 1) - image


@classic
def uncertain_volatility():
    """A convex payoff is dearest at the highest volatility, and the seller assumes that."""
    model = option(
        lambda x: -np.maximum(x - 1.1, 0),
        volatility=lambda x, y, u: (0.15 + 0.1 * u) * x,
        running_cost=lambda x, y, u: 0.0,
    )
    return model, -call(1, 1.1, 0.05, 0.35, 1)


@classic
def square_root_process(pull=0.8, level=0.6, sigma=0.4):
    """The second moment of the process of Cox, Ingersoll and Ross."""
    model = problem(
        drift=lambda x, y, u: pull * (level - x),
        volatility=lambda x, y, u: sigma * np.sqrt(np.maximum(x, 0)),
        terminal_cost=lambda x, y: x**2,
        horizon=3.0,
    )

    def rates(mean, square):
        return [pull * (level - mean), (2 * pull * level + sigma**2) * mean - 2 * pull * square]

    return model, backward(rates, [1, 1], 3)[1]


@classic
def commodity_future(kappa=0.5, sigma=0.4):
    """The mean of a price whose logarithm is an OU process."""
    model = problem(
        terminal_cost=lambda x, y: np.exp(y), kappa=kappa, sigma_i=sigma, y0=0.3, horizon=3.0
    )
    variance = sigma**2 * -np.expm1(-6 * kappa) / (2 * kappa)
    return model, np.exp(0.3 * np.exp(-3 * kappa) + variance / 2)


@classic
def occupation_time(mu=-0.3, sigma=0.5):
    model = problem(
        drift=lambda x, y, u: mu, running_cost=lambda x, y, u: x < 0.7, sigma_x=sigma, horizon=2.0
    )
    return model, quad(lambda t: stats.norm.cdf(0.7, 1 + mu * t, sigma * t**0.5), 0, 2)


# Ruin theory: the cost at ruin is 1, so that the value is a chance.


def passage_chance(height, mu, sigma, t):
    """The chance that Brownian motion with drift falls by ``height`` within the time t."""
    normal = stats.norm(scale=sigma * np.sqrt(t))
    return normal.cdf(-height - mu * t) + np.exp(
        -2 * mu * height / sigma**2 + normal.logcdf(mu * t - height)
    )


def ruin(**members):
    defaults = {"cost_at_ruin": lambda x, y: 1.0, "running_cost": lambda x, y, u: 0.0}
    return problem(**{"ruin_level": 0.0, "horizon": 5.0} | defaults | members)


@classic
def first_passage(mu=0.1, sigma=0.5):
    return ruin(drift=lambda x, y, u: mu, sigma_x=sigma), passage_chance(1, mu, sigma, 5)


@classic
def cramer_lundberg(rate=1.0, size=0.5, loading=0.3):
    """Exponential claims, and no diffusion."""

    def chance(x):
        return np.exp(-loading * x / ((1 + loading) * size)) / (1 + loading)

    model = ruin(
        drift=lambda x, y, u: loading * rate * size,
        loss=lambda y, z, u: z,
        terminal_cost=lambda x, y: chance(x),
        lambda_j=rate, family=stats.expon(scale=size), sigma_x=0.0, u_max=0.0,
    )  # fmt: skip
    return model, chance(1)


@classic
def perturbed_cramer_lundberg(rate=1.0, size=0.5, income=0.7, sigma=0.4):
    """With diffusion too, the chance of ruin is a sum of two exponentials."""
    half = sigma**2 / 2
    roots = np.roots([half * size, -half - income * size, income - rate * size])
    weights = np.linalg.solve([[1, 1], 1 / (1 - roots * size)], [1, 1])

    def chance(x):
        return sum(weight * np.exp(-root * x) for weight, root in zip(weights, roots, strict=True))

    model = ruin(
        drift=lambda x, y, u: income - rate * size,
        loss=lambda y, z, u: z,
        terminal_cost=lambda x, y: chance(x),
        lambda_j=rate, family=stats.expon(scale=size), sigma_x=sigma, u_max=0.0,
    )  # fmt: skip
    return model, chance(1)


@classic
def quota_share_against_ruin(own=0.3, reinsurers=0.45, sigma=0.6):
    """The retention u is best at 2 (1 - own / reinsurers), for the two loadings."""
    decay = reinsurers**2 / (2 * sigma**2 * (reinsurers - own))
    model = ruin(
        drift=lambda x, y, u: own - reinsurers * (1 - u),
        volatility=lambda x, y, u: sigma * u,
        terminal_cost=lambda x, y: np.exp(-decay * x),
        u_max=1.0,
    )
    return model, np.exp(-decay)


@classic
def bounded_dividends(mu=0.4, sigma=0.6, most=0.6, delta=0.1):
    """Pay nothing below a threshold, and the most above it. The cost is minus the dividends."""
    up, down = sorted(np.roots([sigma**2 / 2, mu, -delta]), reverse=True)
    decay = np.roots([sigma**2 / 2, mu - most, -delta]).min()

    def below(x, threshold):  # its slope at the threshold is 1
        slope = up * np.exp(up * threshold) - down * np.exp(down * threshold)
        return (np.exp(up * x) - np.exp(down * x)) / slope

    threshold = optimize.brentq(lambda b: below(b, b) - most / delta - 1 / decay, 0, 10)

    def worth(x):
        above = most / delta + np.exp(decay * (x - threshold)) / decay
        return np.where(x < threshold, below(np.minimum(x, threshold), threshold), above)

    model = ruin(
        drift=lambda x, y, u: mu - u,
        running_cost=lambda x, y, u: -u,
        terminal_cost=lambda x, y: -worth(x),
        cost_at_ruin=lambda x, y: 0.0,
        sigma_x=sigma, u_max=most, delta=delta,
    )  # fmt: skip
    return model, -float(worth(1.0))
