"""A catastrophe model's exports give their own average annual loss, or an error that says why not.

The values are invented. The headings are those of Oasis's ORD tables and CLIMADA's impact file.
"""

import io
import re
import warnings

import pandas as pd
import pytest
from places import INPUTS

from catlib import read_events, read_losses

LOSSES, RATES = [1000, 4000, 250], [0.02, 0.005, 0.1]  # 65 a year


def three(header, *templates):
    """A table of three events, with a row for each template."""
    rows = [
        template.format(i=i, loss=loss, rate=rate, more=1.5 * loss, half=loss / 2, pc=100 * rate)
        for i, loss, rate in zip((11, 12, 13), LOSSES, RATES, strict=True)
        for template in templates
    ]
    return "\n".join([header, *rows, ""])


def periods(weight, last):
    """A period table with two events, whose weight is printed as Oasis prints it."""
    return f"Period,PeriodWeight,EventId,Loss\n1,{weight:.6f},7,100\n{last},{weight:.6f},8,200\n"


PLAIN = three("EventId,Rate,Loss", "{i},{rate},{loss}")
MELT = three(
    "EventId,SummaryId,SampleType,EventRate,ChanceOfLoss,MeanLoss,MaxLoss,FootprintExposure",
    "{i},1,1,{rate},0.9,{loss},9000,50000",
    "{i},1,2,{rate},0.9,{more},9000,50000",
)
SELT = three(
    "EventId,SummaryId,SampleId,Loss,ImpactedExposure",
    *("{i},1,-5,9000,0", "{i},1,-1,{loss},7000", "{i},1,1,{half},7000", "{i},1,2,{more},7000"),
)
SAMPLES = re.sub(r".*,-1,.*\n", "", SELT)
QELT = three("EventId,SummaryId,Quantile,Loss", "{i},1,0.500000,{loss}", "{i},1,0.900000,{more}")
BASES = three("EventId,Basis,Rate,Loss", "{i},Gross,{rate},{more}", "{i},Net,{rate},{loss}")
MPLT = "Period,PeriodWeight,EventId,Year,Month,Day,SummaryId,SampleType,MeanLoss\n" + "".join(
    f"{period},{weight},{event},{period},8,{day},{part},{kind},{loss * kind * part / 3}\n"
    for period, weight, event, day, loss in [
        *((2, 0.1, 7, 1, 300), (2, 0.1, 7, 9, 300), (5, 0.2, 7, 1, 300), (5, 0.2, 8, 1, 900))
    ]
    for part in (1, 2)
    for kind in (1, 2)
)
CLIMADA = (INPUTS / "climada_impact.csv").read_text()
TOTALS = "Trial,Loss\n1,5\n2,9\n3,20\n5,4\n6,11\n7,6\n8,13\n"
WEIGHTED_TOTALS = TOTALS.replace(",", ",0.125,").replace("Trial,0.125", "Period,PeriodWeight")
EPT = "SummaryId,EPCalc,EPType,ReturnPeriod,Loss\n1,1,1,100.0,900\n1,1,1,50.0,400\n1,1,1,10.0,70\n"
WIDE = str.maketrans("0123456789.", "０１２３４５６７８９．")


@pytest.fixture
def read(tmp_path):
    """Read a text or a named input, and return the result with its warnings as one string."""

    def run(reader, source, **options):
        path = INPUTS / source if source.endswith(".csv") else tmp_path / "export.csv"
        if not source.endswith(".csv"):
            path.write_text(source, encoding="utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            return reader(path, **options), " | ".join(str(w.message) for w in caught)

    return run


def short(value):
    return str(value)[:40]


@pytest.mark.parametrize(
    ("source", "options", "count", "aal", "warning"),
    [
        ("melt_nan_rates.csv", {"years": 1000}, 3, 5.25, "sample_type other than 1, the first"),
        ("climada_impact.csv", {}, 8, 2040, None),
        ("climada_monthly.csv", {"column": "at_event"}, 8, 24_480, None),
        (CLIMADA + ",,,,,,,,,,1.5,26.2,-80.2,\n" * 900, {}, 8, 2040, None),
        (CLIMADA.replace("USD", "thousand USD"), {}, 8, 2_040_000, "by 1,000"),
        ("plt_event_repeats.csv", {}, 3, 725, None),
        ("plt_event_repeats.csv", {"errors": "skip"}, 3, 725, None),
        ("plt_event_repeats.csv", {"rate_column": "PeriodWeight"}, 3, 725, None),
        ("plt_event_repeats.csv", {"years": 20}, 3, 362.5, "ignored 'PeriodWeight'"),
        ("plt_sample_types.csv", {"sample_type": 2}, 3, 524, "other than 2"),
        (MPLT, {}, 2, 300, "100% higher.*2 values of SummaryId"),
        (MPLT.replace(",8,9,", ",8,1,"), {}, 2, 300, "2 values of SummaryId"),
        (MPLT, {"where": {"SummaryId": 1, "SampleType": 2}}, 2, 200, None),
        ("simulated_years.csv", {"years": 50}, 9, 63.765, None),
        ("Year,EventId,Loss\n1,7,10\n1,7,30\n4,7,10\n", {"years": 5}, 2, 10, None),
        ("Year,Loss\n1,10\n1,20\n4,40\n5,70\n", {"years": 5}, 4, 28, None),
        ("id_and_eventid.csv", {}, 3, 65, "ignored 'STDDEVI', 'STDDEVC'"),
        ("rownum_persp.csv", {"where": {"PERSPCODE": "GR"}}, 3, 65, None),
        ("rownum_persp.csv", {"where": {"perspcode": ["gr"], 1: [9001, 9003]}}, 2, 45, None),
        (three("Event,Persp,Rate,Loss", "{i},GR,{rate},{loss}") + "14,gr,1,1\n", {}, 4, 66, None),
        (BASES, {"where": {"Basis": "Net"}}, 3, 65, None),
        (BASES.replace("Basis", "SummaryId"), {}, 3, 162.5, "added up"),
        (MELT, {}, 3, 65, "50% higher"),
        (MELT.replace("12,1,2,", "12,1,,"), {"errors": "skip"}, 3, 65, "no SampleType"),
        (SELT, {"years": 10}, 3, 525, "mean loss, whose SampleId is -1"),
        (SAMPLES, {"years": 10, "where": {"SampleId": 2}}, 3, 787.5, None),
        (QELT, {"years": 10, "where": {"Quantile": 0.5}}, 3, 525, None),
        (PLAIN + "13,0.1,250\n", {"errors": "skip"}, 3, 65, "copy"),
        ("sum_row.csv", {}, 6, 120, "line 8, the sum of the rest"),
        *(
            (PLAIN + row, {}, 3, 65, "line 5")
            for row in ("All,0.125,5250", "99,0.125,5251", "Total,0.125,65", ",,5250", "Σ,1,5250")
        ),
        (PLAIN.replace("Loss\n", "Loss\n,0.125,5250\n"), {}, 3, 65, "line 2, the sum"),
        (three("Rate,Loss", "{rate},{loss}") + "0.125,5250\n", {}, 3, 65, "sum of the rest"),
        ("Event,Return period,Rate,Loss\n1,10,0.1,5\n2,50,0.02,9\n", {}, 2, 0.68, "single events"),
        ("Event,Rate,Loss\n1,0.01,100\n2,0.02,200\n3,0.03,300\n", {}, 3, 14, None),
        ("Loss\n10\n20\n40\n70\n", {"years": 10}, 3, 7, "sum of the rest"),
        ("Year,DayOfYear,EventId,Loss\n1,3,7,10\n1,9,7,10\n4,3,8,30\n", {"years": 5}, 2, 10, None),
        (PLAIN + "AAL,0.125,65\n", {}, 3, 65, "line 5"),
        (three("Rate,Loss", "{rate},{loss}") + "0.125,65\n", {}, 3, 65, "line 5"),
        (BASES + "Total,Net,0.1,7\n" * 2, {"where": {"Basis": "Net"}}, 3, 65, "2 total rows"),
        (BASES.replace("EventId", "Event name"), {}, 6, 162.5, "'Gross', 'Net' in 'Basis'"),
        (PLAIN.replace("Loss\n", "Loss\n,(%),($k)\n"), {}, 3, 650, "by 1,000"),
        (PLAIN + "14,0.01,5250\n", {}, 4, 117.5, None),
        (PLAIN + "14,0.125,8\n", {}, 4, 66, None),
        ("rate_percent.csv", {}, 3, 65, None),
        (three("Event,Rate,Loss", "{i},{pc}%,{loss}"), {}, 3, 65, None),
        (three("Event,Rate %,Loss", "{i},{pc}%,{loss}"), {}, 3, 65, None),
        (three("Event;Rate;Loss", "{i};{pc} %;{loss}").replace(".", ","), {}, 3, 65, None),
        (PLAIN.replace("0.02", "2%"), {}, 3, 65, None),
        *(
            (PLAIN.replace("Rate", heading), {"rate_column": 1}, 3, aal, None)
            for heading, aal in {
                "Rate (1/year)": 65,
                "rate_2050": 65,
                "Monthly rate": 780,
                "Rate (% per month)": 7.8,
                "rate_pct": 0.65,
                "Rate (‰)": 0.065,
                "Events per century": 0.65,
            }.items()
        ),
        *(
            (PLAIN.replace("Loss", heading), {}, 3, 65 * factor, "multiplied" * (factor > 1))
            for heading, factor in {
                "Loss ($m)": 1e6,
                "Loss (USD 000)": 1e3,
                "Loss in thousands": 1e3,
                "loss_bn": 1e9,
                "Loss kEUR": 1e3,
                "Loss (x1000)": 1e3,
                "Loss (USD)": 1,
                "Loss B": 1,
                "Loss MS": 1,
                "Loss 2000": 1,
                "Total insured loss": 1,
            }.items()
        ),
        (three("Event,Rate,Loss ($k)", "{i},{rate},{loss}k"), {}, 3, 65e3, "multiplied"),
        (three("Event,Rate,TIV,GU", "{i},{rate},{more},{loss}"), {}, 3, 65, "took 'GU'"),
        (three("EventId,Rate,Loss,EP", "{i},{rate},{loss},0.{i}"), {}, 3, 65, "'EP'"),
        (PLAIN.translate(WIDE), {}, 3, 65, None),
        (MELT.translate(WIDE), {"sample_type": 1}, 3, 65, "sample_type"),
        # Totals of years, and tables of events that look a little like them.
        ("year_totals.csv", {"years": 40}, 40, 97, "totals of years, not events"),
        (TOTALS, {"years": 8}, 7, 8.5, "totals of years"),
        (TOTALS.replace("Trial", "Lauf"), {"years": 7, "column": 1}, 7, 68 / 7, "totals of years"),
        (WEIGHTED_TOTALS, {}, 7, 8.5, "totals of years"),
        (TOTALS, {"years": 100}, 7, 0.68, None),
        (TOTALS.replace("\n2,", "\n1,"), {"years": 7}, 7, 68 / 7, None),
        (TOTALS.replace("Trial", "EventId"), {"years": 7}, 7, 68 / 7, None),
        # Alternative catalogues.
        ("two_realisations.csv", {"years": 100}, 5, 14, r"'rlz_id' \('0', '1'\).*where="),
        ("two_realisations.csv", {"years": 100, "where": {"rlz_id": 0}}, 3, 6, None),
        ("mixed_catalogues.csv", {"years": 10}, 5, 10_500, "'CatalogTypeCode' .'STC', 'HIST'"),
        ("mixed_catalogues.csv", {"years": 10, "where": {"CatalogTypeCode": "STC"}}, 3, 300, None),
        ("no_header.csv", {"years": 1000, "column": 3}, 6, 2.98, "not understand the column.* 1 "),
        ("no_header.csv", {"years": 1000, "column": 3, "where": {1: 1}}, 3, 1.5, None),
        # Period weights.
        ("rounded_weights.csv", {}, 4, 18, "0.000003 are rounded.*17%; pass years="),
        ("rounded_weights.csv", {"years": 300_000}, 4, 20, None),
        (periods(1 / 800_000, 799_000), {}, 2, 3e-4, "rounded.*years="),
        (periods(1 / 60_000, 59_990), {}, 2, 0.0051, "rounded.*years="),
        (periods(1 / 1_000_000, 999_000), {}, 2, 3e-4, None),
        (periods(1 / 100_000, 70_000), {}, 2, 0.003, None),
        (periods(1 / 3_000, 2_000), {}, 2, 0.0999, None),
        ("free_weights.csv", {"rate_column": "PeriodWeight"}, 4, 2800, None),
        ("exponent_rates.csv", {}, 3, 145_000, None),
        ("Event;Rate;Loss\n1;2,500E-05;4,000E+06\n2;1,250E-03;8,000E+03\n", {}, 2, 110, None),
        *(
            (CLIMADA.replace("1/year", unit), {}, 8, 2040 * per_year, None)
            for units, per_year in [
                (("1/day", "1/d", "daily"), 365.25),
                (("1/week", "weekly"), 365.25 / 7),
                (("1/m", "monthly"), 12),
                (("1/y", "1/a", "annual"), 1),
            ]
            for unit in units
        ),
    ],
    ids=short,
)
def test_events(read, source, options, count, aal, warning):
    events, notes = read(read_events, source, **options)
    assert type(events) is pd.DataFrame and list(events) == ["loss", "rate"]
    assert (len(events), events.loss @ events.rate) == (count, pytest.approx(aal, rel=1e-12))
    assert re.search(warning or "^$", notes)


@pytest.mark.parametrize("errors", ["raise", "skip"])
@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("melt_nan_rates.csv", {}, "'EventRate' is missing.*years="),
        ("rownum_persp.csv", {}, r"'GU', 'GR' in 'PERSPCODE'.*where=\{'PERSPCODE': 'GU'\}"),
        ("rownum_persp.csv", {"where": {"PERSPCODE": "RL"}}, "no row has 'RL'.*'GU', 'GR'"),
        ("rownum_persp.csv", {"where": {"PERSP": "GR"}}, "no column 'PERSP'; pass where="),
        ("rownum_persp.csv", {"where": "GR"}, "where must be a dict"),
        (three("Perspective,Rate,Loss", "a,{rate},{loss}", "b,{rate},{more}"), {}, "'a', 'b'"),
        (BASES, {}, "line 3: event 11 .*'Gross', 'Net' in 'Basis'.*where="),
        (BASES, {"years": 10}, "'Gross', 'Net' in 'Basis'"),
        (BASES.replace("Basis", "Year"), {}, "'Year'.*pass years="),
        (PLAIN + "13,0.1,70\n", {}, "line 5: event 13 has a row already"),
        (SAMPLES, {"years": 10}, "'1', '2' in 'SampleId'"),
        (QELT, {"years": 10}, "in 'Quantile'"),
        ("simulated_years.csv", {"years": 5}, "total weight of 1.8"),
        ("simulated_years.csv", {"years": 0}, "years must be"),
        (MPLT.replace(",0.2,", ",1,"), {}, "total weight of 1.1"),
        (PLAIN, {"years": 10, "rate_column": "Rate"}, "years= is for a table without rates"),
        ("ep_curve.csv", {}, "'Return period' .* exceedance curve"),
        ("ep_curve.csv", {"rate_column": "Frequency"}, "exceedance curve"),
        ("No,RP,Rate,Loss\n1,10,0.1,5\n2,50,0.02,9\n", {}, "exceedance curve"),
        ("Year,Loss\n1,\n2,\n", {"years": 5}, "every value"),
        (PLAIN.replace("Rate", "Exceedance rate"), {"rate_column": 1}, "exceedance curve"),
        ("SummaryId,EPCalc,EPType,ReturnPeriod,Loss\n1,1,1,9,5\n", {"years": 9}, "exceedance"),
        *(
            (PLAIN.replace("Loss", heading), {}, "no column holds")
            for heading in ("EXPVALUE", "tot_value", "TIV", "Exposure (USD)", "Sum insured", "Row")
        ),
        ("index,Rate\n0,0.1\n1,0.2\n2,0.05\n", {}, "no column holds"),
        *(
            (PLAIN.replace("Rate", heading), {"rate_column": 1}, "cannot convert the unit")
            for heading in ("30 day rate", "Rate (per 1000 years)", "Rate (bp)", "Rate x 10^-3")
        ),
        (CLIMADA.replace("1/year", "1/hour"), {}, "cannot convert the unit.*1/hour"),
        ("free_weights.csv", {}, "total weight of 8(?!.*years=).*rate_column="),
        (periods(1, 2), {}, "total weight of 2.*pass years="),
        ("reused_ids.csv", {}, "line 4: event 1 .* give each its own number(?!.*where=)"),
        (PLAIN.replace("Loss", "Loss (% of TIV)"), {}, "cannot convert the unit"),
        ("Event,Rate,Loss,Currency\n1,0.1,5,EUR\n2,0.2,7,USD\n", {}, "units .*EUR.*USD"),
    ],
    ids=short,
)
def test_refusals_that_skipping_does_not_lift(read, source, options, message, errors):
    with pytest.raises(ValueError, match=message) as caught:
        read(read_events, source, errors=errors, **options)
    assert "skip'" not in str(caught.value)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (MELT.replace("12,1,1,", "12,1,,"), "line 4: the row has no SampleType; fill it in$"),
        (MELT.replace("12,1,1,", "12,1,n/a,"), "line 4: the row has no SampleType"),
        (PLAIN.replace("4000", "large"), "line 3: 'large' is not a number$"),
        (PLAIN.replace("13,", ",0.025,5000\n13,"), "line 4: the row names no event.*delete it$"),
    ],
    ids=short,
)
def test_a_faulty_row_is_named_and_skipping_it_is_not_advised(read, source, message):
    with pytest.raises(ValueError, match=message):
        read(read_events, source)


def test_per_cent_in_a_spreadsheet_may_be_a_format():
    table = pd.read_csv(io.StringIO(PLAIN.replace("Rate", "Rate (%)")))
    with pytest.raises(ValueError, match="stores 2% as 0.02"):
        read_events(table)


def test_the_totals_are_shown_but_not_as_a_warning(read, capsys):
    assert not read(read_events, "climada_impact.csv")[1]
    shown = capsys.readouterr()
    assert re.search("8 events .* rate of 0.08 a year.* annual loss of 2,040\n", shown.err)
    assert not shown.out


def test_columns_that_were_not_understood_are_named_with_the_totals(read, capsys):
    table = (
        "EventId,Peril,Model,Wind,Rate,Loss\n1,WS,v2,61,0.1,5\n2,WS,v2,48,0.2,9\n3,FL,v2,7,0.1,7\n"
    )
    assert not read(read_events, table)[1]
    shown = capsys.readouterr().err
    assert "'Peril' ('WS', 'FL'), 'Wind', and added up all rows" in shown
    assert "Model" not in shown
    for understood in PLAIN, MELT, MPLT, CLIMADA:
        read(read_events, understood)
        assert "understand" not in capsys.readouterr().err


def test_reused_numbers_are_read_once_the_advice_is_followed(read):
    table = re.sub(r"\n(\d),south", r"\n1\1,south", (INPUTS / "reused_ids.csv").read_text())
    events, notes = read(read_events, table)
    assert (events.loss @ events.rate, notes) == (10, "")


@pytest.mark.parametrize(
    ("source", "options", "count", "total", "warning"),
    [
        ("plt_sample_types.csv", {"column": "MeanLoss"}, 3, 5250, "sample_type other than 1"),
        ("plt_sample_types.csv", {"column": 5, "where": {"SampleType": 2}}, 3, 5240, None),
        ("plt_event_repeats.csv", {"column": "MeanLoss"}, 5, 7250, None),
        ("rownum_persp.csv", {"where": {"PERSPCODE": "GR"}}, 3, 5250, "read_events"),
        ("simulated_years.csv", {"column": "loss"}, 9, 3188.25, None),
        ("simulated_years.csv", {}, 9, 3188.25, None),
        ("climada_impact.csv", {"date_column": False}, 8, 204_000, "read_events"),
        (SELT, {}, 6, 10_500, "6 statistics with a negative SampleId.*in 'SampleId'"),
        (SELT, {"where": {"SampleId": -1}}, 3, 5250, None),
        (three("Event,Return period,Loss", "{i},{i}0,{loss}"), {}, 3, 5250, "read 'Loss'"),
        (BASES, {}, 6, 13_125, "'Gross', 'Net' in 'Basis'.*where="),
        (three("EventId,Claim no,Loss", "{i},{i}1,{loss}", "{i},{i}2,7"), {}, 6, 5271, None),
        ("loss\n１，２５０．５\n９８\n", {}, 2, 1348.5, None),
    ],
    ids=short,
)
def test_losses(read, source, options, count, total, warning):
    losses, notes = read(read_losses, source, **options)
    assert (losses.size, losses.sum(), type(losses.index)) == (count, total, pd.RangeIndex)
    assert re.search(warning or "^$", notes)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("rownum_persp.csv", "'GU', 'GR' in 'PERSPCODE'"),
        ("date,Exposure\n2020-01-01,5\n2020-02-01,7\n", "no column holds"),
        (EPT, "'ReturnPeriod' belongs to an exceedance curve"),
        ("ep_curve.csv", "exceedance curve"),
        ("PAR1\x15\x04\0\0\0PAR1", "Parquet.*open it with pandas(?!.*encoding)"),
    ],
    ids=short,
)
def test_refused_losses(read, source, message):
    with pytest.raises(ValueError, match=message):
        read(read_losses, source)


def test_years_that_could_be_simulated_come_with_the_way_out(read):
    losses, notes = read(read_losses, "year,loss\n5,10\n6,20\n12,70\n")
    assert losses.index.year.tolist() == [2005, 2006, 2012] and "date_column=False" in notes
