"""Event loss tables: each event of a catastrophe model, with its mean loss and yearly rate.

The reader finds the two columns by their headings, converts their units, keeps one version of
each loss, adds up its parts, and adds up the rates of an event that occurs in several periods.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._support.errors import real
from .amounts import are_numbers
from .columns import SPREAD, Columns
from .doubts import (
    WEIGHT_ROUNDING,
    check_weights,
    doubt_rounding,
    doubt_yearly_totals,
    unknown_columns,
)
from .files import load
from .layout import TOTAL, Table
from .readers import FEWEST_TERMS, Source, check_options
from .rows import (
    CURVE,
    EVENT,
    PERIOD,
    RATE,
    WHEN,
    choice,
    keep_one_version,
    report_repeats,
    select,
    telling_column,
)
from .sheet import Records
from .units import converted

_LOSS = "(mean|expected|event)?loss|mean|perspvalue|atevent"
_MONEY = ".*(loss|damage|cost|amount|claim|paid|incurred|gross|net|schaden|betrag|montant).*"
_WEIGHT = "(period|year)?weight"
_EXCEEDANCE = f"{CURVE}|.*(exceed|cumul).*"
#: A printed total agrees with the sum of its rounded terms to about this share.
_ROUNDING = 1e-3


def read_events(
    path: Source,
    column: str | int | None = None,
    *,
    rate_column: str | int | None = None,
    years: float | None = None,
    where: Mapping[str | int, Any] | None = None,
    sample_type: int | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    errors: str = "raise",
) -> pd.DataFrame:
    """Read an event loss table, as a DataFrame with the ``loss`` and yearly ``rate`` of each event.

    It prints the number of events, their total rate and the average annual loss, for you to check
    against your model. The line goes to standard error, so a program's own output stays clean.

    An event's losses are added over Oasis's ``SummaryId``, and its rates over the periods of a
    period table. If it costs different amounts in different periods, each amount keeps a row.
    Rows that repeat an event in any other way are an error, which names the column that tells
    them apart. A unit, such as ``Rate (%)`` or ``Loss ($m)``, is converted or refused.

    Parameters
    ----------
    column, rate_column
        The columns of losses and of rates, if their headings are not known ones.
    years
        For a table without rates: each row happened once in this many simulated years.
    sample_type
        Oasis's analytical mean, 1, which is the default, or the mean of its samples, 2.
    path, where, decimal, sheet, encoding, errors
        As for ``read_losses``.
    """
    check_options(decimal=decimal, errors=errors)
    each_rate = None if years is None else 1 / real("years", years, above=0.0)
    table = Table(load(path, sheet, encoding, decimal), [column, rate_column])
    columns = table.columns
    table.sheet.way_out = ""  # skipping a row would make the annual loss too low
    # A bare ID may be the portfolio's or the row's, so it serves only when nothing else does.
    ids = columns.matching(EVENT) or columns.matching("event") or columns.matching("id|no|number")
    rate = _rate_column(columns, rate_column, years)
    if columns.matching("summaryid") and not ids:
        raise table.sheet.error("adding up the rows of each SummaryId needs a column EventId")
    loss = _loss_column(columns, column, ids + rate)

    records = table.records(loss, None, errors == "skip")
    # CLIMADA lists its exposures beside its events, and that list may be the longer one.
    filled = list(map(any, zip(*map(records.cells, [loss, *rate, *ids]), strict=True)))
    records = select(records.only(filled) if ids and rate else records, columns, where)
    events = pd.DataFrame({"event": records.labels(ids[0]) if ids else map(str, records.rows)})
    events["loss"] = converted(table, records, loss, decimal, "loss")
    events["rate"] = converted(table, records, rate[0], decimal, "rate") if rate else each_rate

    _leave_out_sums(records, events, ids or columns.matching(PERIOD))
    keep_one_version(records, columns, events.loss * events.rate, sample_type, means=True)
    records.leave_out((events.rate == 0) & (events.loss > 0), "loss row(s) at the rate 0")
    once = {*rate} <= {*columns.matching(_WEIGHT)}  # under years= there is no such column
    rates = events.rate
    events = _merged(records, columns, events, ids[:1], once)
    if once:
        doubt_yearly_totals(records, columns, rates)
        check_weights(records, columns, rates, named=rate_column is not None)
        if rate:
            doubt_rounding(records, columns, rates)
    chosen = [columns.find("where", name) for name in where or ()]
    used = [loss, *rate, *ids[:1], *chosen, *columns.matching("summaryid")]
    unknown = unknown_columns(records, columns, used)
    if spreads := columns.listed({*columns.matching(SPREAD)} - {loss}):
        table.sheet.remarks.append(f"ignored {spreads}: each event costs just its mean loss")
    table.sheet.warn()
    print(
        f"{table.sheet.name}: {len(events):,} events at a total rate of {events.rate.sum():.6g} "
        f"a year, with an average annual loss of {events.rate @ events.loss:,.10g}{unknown}",
        file=sys.stderr,
    )
    return events if ids else events.reset_index(drop=True)


def _rate_column(columns: Columns, wanted: Any, years: Any) -> list[int]:
    """The column of rates or of period weights, in a list that is empty if ``years`` serves."""
    sheet, named = columns.sheet, columns.matching(RATE)
    weights = columns.matching(_WEIGHT if columns.matching(PERIOD) else "periodweight")
    if wanted is not None and years is not None:
        raise ValueError("years= is for a table without rates; leave it out, or rate_column=")
    if wanted is None:
        found = [j for j in named if columns.known[j]] or weights
    else:
        found = [columns.find("rate_column", wanted)]
    if curves := columns.matching(_EXCEEDANCE):
        doubt = f"{columns.listed(curves)} belongs to an exceedance curve"
        # A table that names its events may show such a curve beside the events' own rates.
        if {*found} & {*curves} or not columns.matching(f"{EVENT}|event"):
            raise sheet.error(
                f"{doubt}, whose rates count every larger loss too; export the event loss table, "
                "or give each loss its rate less that of the next larger, and drop that column"
            )
        sheet.remarks.append(f"{doubt}; check that the rates are those of single events")
    if years is not None:
        # Weights that are just 1 / years, rounded, are not contradicted.
        given = pd.to_numeric(pd.Series([c for j in found for c in columns.known[j]]), "coerce")
        if found and not (found == weights and abs(given - 1 / years).max() <= WEIGHT_ROUNDING):
            sheet.remarks.append(f"ignored {columns.listed(found)}, since years= gives the rates")
        return []
    if len(found) != 1:
        empty = f"every value in {columns.listed(named)} is missing, and " if named else ""
        raise sheet.error(
            f"{'' if found else empty}yearly rates are needed; pass years= if each row happened "
            "once in that many simulated years, or rate_column= with one of "
            + columns.listed(found or [j for j in columns.all if j not in named])
        )
    return found


def _loss_column(columns: Columns, wanted: Any, taken: list[int]) -> int:
    """The column of losses. If its heading does not say that it is one, the user is told."""
    if wanted is not None:
        return columns.find("column", wanted)
    taken = taken + columns.not_losses() + columns.matching(f"{RATE}|{WHEN}|{_WEIGHT}")
    if len(known := columns.matching(_LOSS)) == 1:
        columns.tell("column", known, [j for j in columns.matching(".*loss") if j not in taken])
        return known[0]
    found = columns.values(taken + columns.matching(_EXCEEDANCE))
    if found not in columns.matching(_MONEY):
        columns.sheet.remarks.append(f"took {columns.listed([found])} for losses; column= chooses")
    return found


def _leave_out_sums(records: Records, events: pd.DataFrame, names: list[int]) -> None:
    """Drop a row of sums. ``names`` is the column of events or else of periods, if there is one."""
    losses = records.equal_to_rest(events.loss.to_numpy(), _ROUNDING)
    rates = records.equal_to_rest(events.rate.to_numpy(), _ROUNDING)
    # One loss can equal the sum of the rest by chance, so we ask for a second sign: its rate is a
    # sum too, or it has no name, or a word among numbers. Failing names and rates, it comes last.
    labels = records.labels(names[0]) if names else events.event
    numbered = are_numbers(labels.tolist())
    odd = (labels == "") | (~numbered & (numbered.mean() > 0.5))
    last = (events.index == len(events) - 1) & (not names and events.rate.nunique() == 1)
    # Beside the sum of the rates may stand the average annual loss instead.
    annual = (events.loss * events.rate)[records.kept & ~rates].sum()
    losses |= rates & np.isclose(events.loss, annual, rtol=_ROUNDING)
    records.leave_out_sum(losses & (odd | ((rates | last) & (len(events) > FEWEST_TERMS))))
    records.leave_out(labels.isin([*filter(TOTAL.match, labels[odd])]), "total row(s)")
    records.reject(labels == "", "the row names no event; if it is a sum, delete it")


def _merged(records: Records, columns: Columns, events: Any, ids: list[int], once: bool) -> Any:
    """One row an event. ``once`` says that each row is one occurrence, so that their rates add."""
    sheet, summaries = records.sheet, columns.matching("summaryid")
    when = columns.matching(WHEN) if once else []
    keys = pd.DataFrame({j: records.labels(j) for j in ids + when + summaries})
    if ids:
        _refuse_repeats(records, columns, keys, once)
    if not columns.matching(f"{EVENT}|event"):
        report_repeats(records, columns)
    events, keys = events[records.kept], keys.reindex(events.index)[records.kept]
    if summaries and (parts := keys[summaries[0]].nunique()) > 1:
        # If an event occurs twice at one date, the second row of each summary is the second time.
        nth = keys.groupby(list(keys)).cumcount()
        groups = events.groupby([*(keys[j] for j in ids + when), nth], sort=False)
        for k in events.index[~np.isclose(events.rate, groups.rate.transform("first"), atol=0)]:
            problem = f"event {events.event[k]} has another rate further up; correct it"
            raise sheet.error(problem, records.rows[k])
        events = groups.agg({"event": "first", "loss": "sum", "rate": "first"})
        sheet.remarks.append(f"added up each event's losses over {parts} values of SummaryId")
    if once:
        groups = events.reset_index(drop=True).groupby(["event", "loss"], sort=False)
        events = groups.sum().reset_index()
    return events.set_index("event")


def _refuse_repeats(records: Records, columns: Columns, keys: pd.DataFrame, once: bool) -> None:
    """Rows with equal ``keys`` are an error, unless they are occurrences and nothing else."""
    if records.skip and not once:  # no other repeat can be skipped without changing the total
        rows = pd.Series([records.sheet.rows[i] for i in records.rows])
        records.leave_out(rows.duplicated(), "row(s) that copy another")
    for k in np.flatnonzero(records.kept)[keys[records.kept].duplicated()][:1]:
        j = telling_column(records, columns, list(keys), keys.groupby(list(keys)).ngroup())
        remedy = "add up the rows if they are parts of its loss, or delete a copy"
        if j in columns.matching(WHEN):
            remedy = f"if {columns.listed([j])} is simulated, pass years= with the number of years"
        elif j is not None:
            remedy = f"{choice(records, columns, j)}, or to add them up name that column SummaryId"
        elif once:
            return
        problem = f"event {keys.iloc[k, 0]} has a row already"
        apart = "if these are different events, give each its own number"
        raise records.sheet.error(f"{problem}; {apart}. Otherwise, {remedy}", records.rows[k])
