"""Event loss tables: each event once, at its own rate, in units of capital."""

import numpy as np
import pandas as pd
import pytest
from places import DATA, INPUTS

from catlib import model_from_events, read_events, read_losses, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EVENTS = pd.DataFrame({"loss": [300.0, 50.0, 9000.0], "rate": [0.02, 0.125, 0.001]})
#: Two summaries bear a third and two thirds of each loss. The sample means are 10% higher.
OASIS = pd.DataFrame(
    [
        (k + 1, part, kind, rate, 0.9, loss * part / 3 * (0.9 + kind / 10), 7 * (kind - 1), 9e4)
        for k, (loss, rate) in EVENTS.iterrows()
        for part in (1, 2)
        for kind in (1, 2)
    ],
    columns=["EventId", "SummaryId", "SampleType", "EventRate"]
    + ["ChanceOfLoss", "MeanLoss", "SDLoss", "MaxLoss"],
)


def test_each_loss_has_its_own_rate():
    events = read_events(INPUTS / "event_rates.csv")
    plain = pd.read_csv(INPUTS / "event_rates.csv")
    assert events.to_numpy().tolist() == plain[["Loss", "Rate"]].to_numpy().tolist()
    assert events.rate.sum() == pytest.approx(0.322, abs=5e-4)
    with pytest.warns(UserWarning, match="ignored 'Rate'.*read_events"):
        read_losses(INPUTS / "event_rates.csv", "Loss")


@pytest.mark.parametrize(
    ("loss", "rate", "options"),
    [
        ("PERSPVALUE", "RATE", {}),
        ("mean", "ann_rate", {}),
        ("Gross Loss", "Annual Frequency", {}),
        ("x", "y", {"column": "x", "rate_column": 1}),
    ],
)
def test_headings(tmp_path, loss, rate, options):
    EVENTS.set_axis([loss, rate], axis=1).to_csv(tmp_path / "t", sep=";", decimal=",", index=False)
    np.testing.assert_array_equal(read_events(tmp_path / "t", **options), EVENTS)


def test_what_is_passed_over_is_reported():
    with pytest.warns(UserWarning, match="read 'loss', not 'NetLoss'"):
        np.testing.assert_array_equal(read_events(EVENTS.assign(NetLoss=1.0)), EVENTS)
    with pytest.warns(UserWarning, match="1 loss row at the rate 0, the first at row 2"):
        np.testing.assert_array_equal(read_events(EVENTS.replace(0.001, 0)), EVENTS[:2])


@pytest.mark.parametrize(("sample_type", "factor"), [(None, 1.0), (2, 1.1)])
def test_oasis_rows_are_not_counted_twice(tmp_path, sample_type, factor):
    OASIS.to_csv(tmp_path / "melt.csv", index=False, float_format="%.6f")
    with pytest.warns(UserWarning) as caught:
        events = read_events(tmp_path / "melt.csv", sample_type=sample_type)
    np.testing.assert_allclose(events, EVENTS * [factor, 1])
    assert events.index.tolist() == ["1", "2", "3"]
    for warning, word in zip(caught, ["sample_type", "SummaryId", "SDLoss"], strict=True):
        assert word in str(warning.message)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (OASIS.drop(columns="EventRate"), {}, "rates are needed.*rate_column="),
        (OASIS.assign(EventRate=np.nan), {}, "every value .* missing"),
        (OASIS.drop(columns="SampleType"), {}, "row 1: event 1 has a row already"),
        (OASIS.drop(columns="SummaryId"), {}, "row 2: event 1 has a row already"),
        (OASIS.drop(columns="EventId"), {}, "SummaryId.*EventId"),
        (OASIS.assign(EventRate=OASIS.SummaryId / 10), {}, "row 2: event 1 has another rate"),
        (OASIS, {"sample_type": 3}, "nothing is left"),
        (EVENTS, {"sample_type": 1}, "no column SampleType"),
        (EVENTS.replace(0.125, -0.125), {}, "row 1: a rate must be"),
    ],
)
def test_faults(table, options, message):
    with pytest.raises(ValueError, match=message):
        read_events(table, **options)


def test_the_model_bears_its_share_of_each_event():
    model = model_from_events(EVENTS, capital=500, share=0.1, chi=0.1)
    assert (model.x0, model.chi, model.jumps.rate) == pytest.approx((1, 0.1, 0.146))
    assert model.jumps.moment(2) == pytest.approx(EVENTS.rate @ (EVENTS.loss / 5000) ** 2)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        ("events.csv", {}, "read_events"),
        (OASIS, {}, "'loss' and 'rate'"),
        (EVENTS, {"share": 5}, "share"),
        (EVENTS, {"alpha": 2}, "alpha has no effect"),
        (EVENTS, {"family": "pareto"}, "leave out family"),
    ],
)
def test_bad_input(events, options, message):
    with pytest.raises(ValueError, match=message):
        model_from_events(events, capital=1, **options)


@pytest.mark.skipif(not DATA.is_dir(), reason="the public downloads are absent")
def test_the_hurricane_table():
    events = read_events(DATA / "us-hurricane-events.csv")
    assert (len(events), events.rate.sum()) == (32_060, pytest.approx(6.892886, abs=1e-6))
    assert events.rate @ events.loss == pytest.approx(6_309_377, abs=1)
    solution = solve(model_from_events(events, capital=20e6, zeta=0, terminal_zeta=0), tol=1e-3)
    assert solution.value(1, 0) == pytest.approx(0.021193, rel=1e-3)
    assert solution.hedge(1, 0) == pytest.approx(0.492, abs=1e-3)
