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
from . import doubts
from .amounts import are_numbers
from .columns import not_losses, tell_rivals, value_column
from .files import load
from .headings import CURVE, EVENT_ID, EVENT_NUMBER, PERIOD, RATE, SPREAD, SUMMARY, WEIGHT, WHEN
from .layout import find_table
from .readers import Source, check_options
from .records import FEWEST_TERMS, TOTAL, equal_to_rest, leave_out_sum, only_records
from .rows import choice, keep_one_version, report_repeats, select, telling_column
from .sheet import Places
from .table import Table
from .units import losses_in_money, rates_a_year

_LOSS = "(mean|expected|event)?loss|mean|perspvalue|atevent"
_MONEY = ".*(loss|damage|cost|amount|claim|paid|incurred|gross|net|schaden|betrag|montant).*"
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
    against your model, and names the columns that it did not understand. This goes to standard
    error, so a program's own output stays clean.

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
    if years is not None:
        years = real("years", years, above=0.0)
        if rate_column is not None:
            raise ValueError("years= is for a table without rates; leave it out, or rate_column=")
    table = find_table(load(path, sheet, encoding, decimal), [column, rate_column], decimal, errors)
    table.way_out = ""  # skipping a row would make the annual loss too low
    under_header = table.sheet.rows[table.rows[0]]  # it may give the units

    # ``rate`` and ``ids`` hold one column each, or none if the table has no such column.
    rate = _rate_column(table, rate_column, years)
    ids = _id_columns(table)
    loss = _loss_column(table, column, ids + rate)
    ids = ids[:1]

    table = only_records(table, loss, None)
    if ids and rate:  # CLIMADA lists its exposures beside its events, and may have more of them
        cells = np.array(list(map(table.cells, [loss, *rate, *ids])), dtype=object)
        table = table.only(cells.astype(bool).any(axis=0))
    table = select(table, where)
    rows = pd.DataFrame({"event": table.labels(ids[0]) if ids else map(str, table.rows)})
    rows["loss"] = losses_in_money(table, loss, under_header)
    rows["rate"] = 1 / years if years else rates_a_year(table, rate[0], under_header)
    _leave_out_sums(table, rows, ids or table.matching(PERIOD))
    keep_one_version(table, rows.loss * rows.rate, sample_type, means=True)
    table.leave_out((rows.rate == 0) & (rows.loss > 0), "loss row(s) at the rate 0")

    # Under years= or period weights, each row is one occurrence of its event.
    occurrences = set(rate) <= set(table.matching(WEIGHT))
    events = _merged(table, rows, ids, occurrences)
    if occurrences:
        doubts.check_periods(table, rows.rate[table.kept], years, rate_column)
    chosen = [table.find("where", name) for name in where or ()]
    unknown = doubts.unknown_columns(table, [loss, *rate, *ids, *chosen])
    if spreads := set(table.matching(SPREAD)) - {loss}:
        table.note(f"ignored {table.listed(spreads)}: each event costs just its mean loss")
    table.sheet.warn()
    print(
        f"{table.sheet.name}: {len(events):,} events at a total rate of {events.rate.sum():.6g} "
        f"a year, with an average annual loss of {events.rate @ events.loss:,.10g}{unknown}",
        file=sys.stderr,
    )
    return events if ids else events.reset_index(drop=True)


def _id_columns(table: Table) -> Places:
    """The columns that number the events, the likeliest first."""
    # A bare ID may be the portfolio's or the row's, so it serves only when nothing else does.
    ids = table.matching(EVENT_NUMBER) or table.matching(EVENT_ID)
    ids = ids or table.matching("id|no|number")
    if not ids and table.matching(SUMMARY):
        raise table.error("adding up the rows of each SummaryId needs a column EventId")
    return ids


def _rate_column(table: Table, wanted: Any, years: float | None) -> Places:
    """The column of rates or of period weights, in a list that is empty if ``years`` serves."""
    named = table.matching(RATE)
    weights = table.matching(WEIGHT if table.matching(PERIOD) else "periodweight")
    if wanted is None:
        found = [j for j in named if table.known[j]] or weights
    else:
        found = [table.find("rate_column", wanted)]
    if curves := table.matching(_EXCEEDANCE):
        doubt = f"{table.listed(curves)} belongs to an exceedance curve"
        # A table that names its events may show such a curve beside the events' own rates.
        if set(found) & set(curves) or not table.matching(EVENT_ID):
            raise table.error(
                f"{doubt}, whose rates count every larger loss too; export the event loss table, "
                "or give each loss its rate less that of the next larger, and drop that column"
            )
        table.note(f"{doubt}; check that the rates are those of single events")
    if years:
        if found and not (found == weights and doubts.agree(table.known[found[0]], years)):
            table.note(f"ignored {table.listed(found)}, since years= gives the rates")
        return []
    if len(found) != 1:
        problem = "yearly rates are needed"
        if named and not found:
            problem = f"every value in {table.listed(named)} is missing, and {problem}"
        choices = found or [j for j in table.all if j not in named]
        raise table.error(
            f"{problem}; pass years= if each row happened once in that many simulated years, "
            f"or rate_column= with one of {table.listed(choices)}"
        )
    return found


def _loss_column(table: Table, wanted: Any, taken: Places) -> int:
    """The column of losses. If its heading does not say that it is one, the user is told."""
    if wanted is not None:
        return table.find("column", wanted)
    taken = taken + not_losses(table) + table.matching(RATE, WHEN, WEIGHT)
    known = table.matching(_LOSS)
    if len(known) == 1:
        tell_rivals(table, "column", known, [j for j in table.matching(".*loss") if j not in taken])
        return known[0]
    found = value_column(table, taken + table.matching(_EXCEEDANCE))
    if found not in table.matching(_MONEY):
        table.note(f"took {table.listed([found])} for losses; column= chooses")
    return found


def _leave_out_sums(table: Table, rows: pd.DataFrame, names: Places) -> None:
    """Drop a row of sums. ``names`` is the column of events or else of periods, if there is one."""
    sums_losses = equal_to_rest(table, rows.loss.to_numpy(), _ROUNDING)
    sums_rates = equal_to_rest(table, rows.rate.to_numpy(), _ROUNDING)
    # Beside the sum of the rates may stand the average annual loss instead.
    annual_loss = (rows.loss * rows.rate)[table.kept & ~sums_rates].sum()
    sums_losses |= sums_rates & np.isclose(rows.loss, annual_loss, rtol=_ROUNDING)

    # One loss can equal the sum of the rest by chance, so we ask for a second sign: it has no name,
    # or a word among numbers, or its rate is a sum too. Failing names and rates, it comes last.
    labels = table.labels(names[0]) if names else rows.event
    numbered = are_numbers(labels.tolist())
    odd = ~numbered if numbered.mean() > 0.5 else (labels == "").to_numpy()
    second_sign = odd.copy()
    if len(rows) > FEWEST_TERMS:
        second_sign |= sums_rates
        second_sign[-1] |= not names and rows.rate.nunique() == 1
    sums = np.flatnonzero(sums_losses & second_sign)
    if sums.size:
        leave_out_sum(table, sums[-1])
    table.leave_out(labels.isin(filter(TOTAL.match, labels[odd])), "total row(s)")
    table.reject(labels == "", "the row names no event; if it is a sum, delete it")


def _merged(table: Table, rows: Any, ids: Places, occurrences: bool) -> pd.DataFrame:
    """One row an event. Its summaries add their losses, and its ``occurrences`` their rates."""
    summaries = table.matching(SUMMARY)
    when = table.matching(WHEN) if occurrences else []
    keys = pd.DataFrame({j: table.labels(j) for j in ids + when + summaries})
    if ids:
        _refuse_repeats(table, keys, occurrences)
    if not table.matching(EVENT_ID):
        report_repeats(table)
    rows = rows[table.kept]
    parts = keys[summaries[0]][table.kept].nunique() if summaries else 1
    if parts > 1:
        keys = keys[table.kept]
        # If an event occurs twice at one date, the second row of each summary is the second time.
        time = keys.groupby(list(keys)).cumcount()
        groups = rows.groupby([keys[j] for j in ids + when] + [time], sort=False)
        differing = rows.index[~np.isclose(rows.rate, groups.rate.transform("first"), atol=0)]
        if differing.size:
            k = differing[0]
            problem = f"event {rows.event[k]} has another rate further up; correct it"
            raise table.error(problem, table.rows[k])
        rows = groups.agg({"event": "first", "loss": "sum", "rate": "first"})
        table.note(f"added up each event's losses over {parts} values of SummaryId")
    if occurrences:
        rows = (
            rows.reset_index(drop=True).groupby(["event", "loss"], sort=False).sum().reset_index()
        )
    return rows.set_index("event")


def _refuse_repeats(table: Table, keys: pd.DataFrame, occurrences: bool) -> None:
    """Rows with equal ``keys`` are an error, unless they are occurrences and nothing else."""
    if table.skip and not occurrences:  # no other repeat can be skipped without changing the total
        copies = pd.Series([table.sheet.rows[i] for i in table.rows]).duplicated()
        table.leave_out(copies, "row(s) that copy another")
    repeats = np.flatnonzero(table.kept)[keys[table.kept].duplicated()]
    if not repeats.size:
        return
    j = telling_column(table, list(keys), keys.groupby(list(keys)).ngroup())
    if j is None:
        if occurrences:
            return
        remedy = "add up the rows if they are parts of its loss, or delete a copy"
    elif j in table.matching(WHEN):
        remedy = f"if {table.listed([j])} is simulated, pass years= with the number of years"
    else:
        remedy = f"{choice(table, j)}, or to add them up name that column SummaryId"
    raise table.error(
        f"event {keys.iloc[repeats[0], 0]} has a row already; "
        f"if these are different events, give each its own number. Otherwise, {remedy}",
        table.rows[repeats[0]],
    )
