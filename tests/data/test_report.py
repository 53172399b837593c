"""The report's page, run with other inputs, against answers that share nothing with it."""

import json
import math
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from places import CHAPTERS, DATA, INPUTS
from scipy import optimize, stats

import catlib.book
from catlib import read_events

NOTEBOOK = json.loads((CHAPTERS / "report.ipynb").read_text(encoding="utf-8"))
CELLS = {c["id"]: "".join(c["source"]) for c in NOTEBOOK["cells"] if c["cell_type"] == "code"}
TOOLS = "reading", "insurer", "curves", "rounding"
ANSWER = *TOOLS, "answer", "gain", "cap"

SCENARIOS = INPUTS / "eight_scenarios.csv"
HURRICANES = DATA / "us-hurricane-events.csv"
NEEDS_HURRICANES = pytest.mark.skipif(
    not HURRICANES.is_file(), reason="the public downloads are absent"
)
PERIODS = np.array([5, 50, 200, 1000])
SHARE = "share of each loss removed, %"
RUIN = "chance of ruin in 5 years, %"

#: The table, then OWN_FUNDS, MARGIN, OTHER_RISK and PRICE in millions. Then the share removed, and
#: the chance of ruin and the cost with no hedge and with the best. They come from explicit upwind
#: steps on two even lattices, extrapolated.
REFERENCES = [
    (HURRICANES, (7.5, 1.9, 0.75, 2.8), 0.358, (0.2289, 0.05599), (0.30374, -0.6079)),
    (HURRICANES, (20, 1.9, 0, 2.8), 0.317, (0.03207, 0.001122), (0.03395, -0.26621)),
    (HURRICANES, (10, 0.8, 1, 3), 0.348, (0.2279, 0.0549), (0.27424, -0.42444)),
    (HURRICANES, (30, 1.9, 0, 4), 0.249, (0.005587, 0.0001813), (0.00559, -0.13711)),
    (SCENARIOS, (100, 1.5, 0, 2.5), 0.333, (0.02786, 0.00685), (0.03817, -0.02935)),
    (SCENARIOS, (60, 1.5, 5, 2.5), 0.358, (0.06458, 0.02755), (0.10401, -0.02095)),
]


def inputs(table=SCENARIOS, amounts=(100, 1.5, 0, 2.5), unit=1e6, **changes):
    names = "OWN_FUNDS", "MARGIN", "OTHER_RISK", "PRICE"
    money = {name: unit * amount for name, amount in zip(names, amounts, strict=True)}
    return {"EVENT_FILE": table, **money, **changes}


def run(cells, parameters):
    """The page's variables after these cells, with its sentences in ``said``. No warning passes."""
    said = []
    panels = []
    names = {"__name__": __name__}
    exec(CELLS["parameters"], names)
    names.update(parameters)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="error"):
        patch.setattr(catlib.book, "setup", lambda: None)
        patch.setattr(catlib.book, "say", said.append)
        patch.setattr(catlib.book, "show", lambda drawing, *_, **__: panels.extend(drawing))
        for cell in cells:
            exec(CELLS[cell], names)
    return SimpleNamespace(**names, said=" ".join("".join(said).split()), drawn=panels)


def events(losses, rates):
    return pd.DataFrame({"loss": losses, "rate": rates})


@pytest.fixture(scope="module")
def tools():
    return run(TOOLS, inputs())


@pytest.mark.parametrize(("table", "amounts", "share", "ruins", "costs"), REFERENCES)
def test_the_reference_insurers(table, amounts, share, ruins, costs):
    if not table.is_file():
        pytest.skip("the public downloads are absent")
    page = run(TOOLS, inputs(table, amounts))
    insurer = page.insurer_for(page.events)
    answers = page.solve_twice(insurer.replace(u_max=0)), page.solve_twice(insurer)
    assert -math.expm1(-answers[1].hedge[-1]) == pytest.approx(share, abs=0.003)
    for answer, ruin, cost in zip(answers, ruins, costs, strict=True):
        assert answer.ruin_in_5[-1] == pytest.approx(ruin, rel=0.05)
        assert abs(answer.ruin_in_5[-1] - ruin) <= page.error_of(answer.ruin_in_5)
        assert answer.cost[-1] == pytest.approx(cost, rel=0.01)


def test_the_whole_page_on_a_file():
    page = run(list(CELLS)[1:], inputs())
    assert list(page.report) == ["no hedge", "best hedge", "best hedge, losses capped"]
    assert page.report.loc[RUIN, "no hedge"] == pytest.approx(2.786, rel=0.01)
    assert page.report.loc["average annual loss", "no hedge"] == pytest.approx(5.074)
    assert page.report.loc["1-in-200 largest event", "no hedge"] == 83
    assert page.report.loc[SHARE, "best hedge"] == pytest.approx(33.3, abs=0.3)
    assert abs(page.with_hedge.ruin.mean - 0.00685) < 3 * page.with_hedge.ruin.se
    assert abs(page.gain.mean - (0.03817 + 0.02935)) < 3 * page.gain.se
    assert "ceiling" not in page.said and "Check" not in page.said
    assert all(panel.patches for panel in page.drawn)  # the capped losses are shaded


def test_many_small_events_against_an_exact_simulation():
    """With no other risk, surplus grows by a formula between events, and only they can ruin."""
    table = events([0.01, 0.03, 0.2], [60, 20, 0.5])
    margin = 0.02
    page = run(TOOLS, inputs(table, (1, margin, 0, 0.5), unit=1))
    chance = page.solve_twice(page.insurer_for(table).replace(u_max=0)).ruin_in_5

    rng = np.random.default_rng(0)
    paths = 30_000
    rate = table.rate.sum()
    perpetuity = (margin + table.rate @ table.loss) / 0.03
    surplus = np.ones(paths)
    time = np.zeros(paths)
    ruined = np.zeros(paths, bool)
    while time.min() < 5:
        wait = rng.exponential(1 / rate, paths)
        time += wait
        surplus += (surplus + perpetuity) * np.expm1(0.03 * wait)
        surplus -= rng.choice(table.loss, paths, p=table.rate / rate)
        ruined |= (surplus <= 0) & (time < 5)
    se = ruined.std() / math.sqrt(paths)
    assert se < 0.06 * chance[-1]
    assert abs(chance[-1] - ruined.mean()) < 3 * se


def test_one_event_that_always_ruins_in_any_currency():
    """Not even the largest hedge survives it, so ruin is its first arrival."""
    reports = []
    for unit in 1e-3, 1e12:
        page = run([*ANSWER, "periods"], inputs(events([50 * unit], [0.01]), (1, 0, 0, 1), unit))
        assert page.report.loc[RUIN, "no hedge"] == pytest.approx(-100 * math.expm1(-0.05), 1e-3)
        assert "nothing is capped" in page.said
        assert not any(panel.patches for panel in page.drawn)
        reports.append(page.report.loc[[SHARE, RUIN]])
    pd.testing.assert_frame_equal(*reports, rtol=1e-6)


@pytest.mark.parametrize("price", [2.5, 2000])
def test_a_huge_capital_hedges_its_ordinary_losses_alone(price):
    page = run(ANSWER, inputs(amounts=(5000, 1.5, 0, price)))

    def net_cost(share):
        return price * (math.log1p(-share) / math.log(0.5)) ** 2 - 5.074 * share

    best = optimize.minimize_scalar(net_cost, bounds=(0, 0.9), options={"xatol": 1e-9})
    assert page.report.loc[SHARE, "best hedge"] == pytest.approx(100 * best.x, rel=0.005)
    assert page.yearly_gain[-1] == pytest.approx(-best.fun, rel=0.005)
    assert "whole hedge is for ordinary losses" in page.said
    assert (page.report.loc[RUIN] > 0).all()
    assert set(page.shown.loc[RUIN]) == {"below 0.001"}


def test_a_cheap_hedge_is_said_to_be_at_its_ceiling():
    page = run(ANSWER, inputs(events([60e6], [0.1]), PRICE=1e4))
    assert page.report.loc[SHARE, "best hedge"] == pytest.approx(-100 * math.expm1(-2))
    assert "at its ceiling" in page.said


@pytest.mark.parametrize(
    ("slip", "sentence"),
    [
        ({"REMOVES": 50}, "REMOVES is 50.*write 0.5"),
        ({"REMOVES": 1}, "below 1"),
        ({"REMOVES": "50%"}, "REMOVES is '50%'.*one number"),
        ({"PRICE": 0}, "PRICE is 0.*above 0"),
        ({"OWN_FUNDS": 100}, "OWN_FUNDS is 100.*in millions"),
        ({"OWN_FUNDS": -1e6}, "capital above 0"),
        ({"OWN_FUNDS": (20, 0, 0)}, "without quotes, commas"),
        ({"MARGIN": math.nan}, "MARGIN is nan"),
        ({"OTHER_RISK": -1}, "standard deviation is 0 or more"),
        ({"OTHER_RISK": 5e9}, "OTHER_RISK is 5,000,000,000, over 10 times"),
        ({"EVENT_FILE": "absent.csv"}, "no such file"),
        ({"EVENT_FILE": pd.DataFrame({"loss": [1e6, 2e6]})}, "(?s)rates are needed.*OPTIONS"),
        ({"OPTIONS": {"year": 1000}}, "OPTIONS must look like.*'year'"),
        ({"OPTIONS": 1000}, "OPTIONS must look like"),
    ],
)
def test_a_slip_gets_a_sentence_before_anything_is_solved(slip, sentence):
    with pytest.raises(ValueError, match=sentence) as caught:
        run(["reading"], inputs(**slip))
    assert caught.value._render_traceback_() == [str(caught.value)]


def test_an_amount_that_seems_to_be_in_millions_is_queried():
    page = run(["reading"], inputs(PRICE=2.5, MARGIN=0.08))
    assert re.findall(r"(\w+) is [\d.]+, under", page.said) == ["MARGIN", "PRICE"]


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        ((6.64, 6.12, 5.64), "5.6 ± 0.6"),
        ((14.5, 12.6, 10.8), "11 ± 2"),
        ((0.537, 0.537, 0.537), "0.537 ± 0.003"),
        ((0.09, 0.02, 0.0044), "below 0.08"),
        ((1e-10, 1e-10, 1e-10), "below 0.001"),
        ((99.9, 99.99, 99.999), "above 99"),
    ],
)
def test_a_chance_has_the_digits_that_the_grids_support(tools, figure, text):
    assert tools.stated_chance(np.array(figure)).replace("\xa0", " ") == text


def test_a_giant_event_does_not_blur_the_usual_years(tools):
    book = events([7.0, 1e9], [3.0, 1e-9])
    value_at_risk, _ = tools.yearly_total(book, PERIODS)
    np.testing.assert_allclose(value_at_risk, 7 * stats.poisson.isf(1 / PERIODS, 3), rtol=1e-3)


@pytest.mark.parametrize("rate", [0.002, 0.3, 400])
def test_one_event_makes_a_poisson_total(tools, rate):
    book = pd.DataFrame({"loss": [7.0], "rate": [rate]})
    counts = stats.poisson.isf(1 / PERIODS, rate)
    n = np.arange(1000)[:, None]
    excess = (stats.poisson.pmf(n, rate) * np.maximum(n - counts, 0)).sum(axis=0)
    expected = 7 * counts, 7 * (counts + PERIODS * excess)
    np.testing.assert_allclose(tools.yearly_total(book, PERIODS), expected, rtol=1e-3)
    np.testing.assert_array_equal(tools.largest_event(book, PERIODS), 7 * (counts > 0))


@NEEDS_HURRICANES
def test_the_hurricane_table_against_panjers_recursion(tools):
    book = read_events(HURRICANES)
    step = 1e4
    points = 10_000
    rates = np.bincount((book.loss / step).round().astype(int), book.rate, points)
    weights = np.arange(points) * rates
    law = np.zeros(points)
    law[0] = math.exp(-rates[1:].sum())
    for k in range(1, points):
        law[k] = weights[k:0:-1] @ law[:k] / k
    at = np.searchsorted(law.cumsum(), 1 - 1 / PERIODS)
    excess = law @ np.maximum(np.arange(points)[:, None] - at, 0)
    expected = step * at, step * (at + PERIODS * excess)
    np.testing.assert_allclose(tools.yearly_total(book, PERIODS), expected, rtol=1e-3)
