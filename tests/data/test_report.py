"""The data chapter's exceedance curves, against calculations that share nothing with them."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from places import CHAPTERS, DATA
from scipy import stats

from catlib import read_events

PERIODS = np.array([5, 50, 200, 1000])


@pytest.fixture(scope="module")
def curves():
    cells = json.loads((CHAPTERS / "data.ipynb").read_text(encoding="utf-8"))["cells"]
    (source,) = (text for cell in cells if "def yearly_total" in (text := "".join(cell["source"])))
    names = {"np": np, "math": math}
    exec(source, names)
    return names["largest_event"], names["yearly_total"]


@pytest.mark.parametrize("rate", [0.002, 0.3, 400])
def test_one_event_makes_a_poisson_total(curves, rate):
    largest_event, yearly_total = curves
    book = pd.DataFrame({"loss": [7.0], "rate": [rate]})
    counts = stats.poisson.isf(1 / PERIODS, rate)
    n = np.arange(1000)[:, None]
    excess = (stats.poisson.pmf(n, rate) * np.maximum(n - counts, 0)).sum(axis=0)
    expected = 7 * counts, 7 * (counts + PERIODS * excess)
    np.testing.assert_allclose(yearly_total(book, PERIODS), expected, rtol=1e-3)
    np.testing.assert_array_equal(largest_event(book, PERIODS), 7 * (counts > 0))


@pytest.mark.skipif(not DATA.is_dir(), reason="the public downloads are absent")
def test_the_hurricane_table_against_panjers_recursion(curves):
    book, step, points = read_events(DATA / "us-hurricane-events.csv"), 1e4, 10_000
    rates = np.bincount((book.loss / step).round().astype(int), book.rate, points)
    weights, law = np.arange(points) * rates, np.zeros(points)
    law[0] = math.exp(-rates[1:].sum())
    for k in range(1, points):
        law[k] = weights[k:0:-1] @ law[:k] / k
    at = np.searchsorted(law.cumsum(), 1 - 1 / PERIODS)
    excess = law @ np.maximum(np.arange(points)[:, None] - at, 0)
    expected = step * at, step * (at + PERIODS * excess)
    np.testing.assert_allclose(curves[1](book, PERIODS), expected, rtol=1e-3)
