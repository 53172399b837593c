"""Loss records and cost indices, as people download and save them.

What is left out or assumed is reported in a warning. What is ambiguous or impossible raises an
error that names the file, the line and the remedy.
"""

import os
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ..._support.arrays import Array
from .columns import date_columns, not_losses, periods_across, value_column
from .dates import parse_dates
from .files import load
from .headings import CURVE, EVENT_ID, EVENT_NAME, RATE, WHEN
from .layout import find_table, upright
from .records import FEWEST_TERMS, equal_to_rest, leave_out_sum, only_records
from .rows import keep_one_version, report_repeats, select
from .sheet import Cells, Places, cell_at, whole
from .spelling import PERIODS, is_date
from .table import Table
from .values import parse_numbers

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series

#: A sum is told from a chance equality by its exactness, and by the number of its terms.
_SAME_SUM = 1e-6
#: It takes more terms in a file of one column, where no other cell could show a date.
_FEWEST_TERMS_ALONE = 5
#: The BLS lists annual averages among the months, quarters and halves, under these codes.
_AVERAGES = ["M13", "Q05", "S03"]
_ALLOWED = {
    "decimal": (None, ".", ","),
    "dayfirst": (None, True, False),
    "period": (None, *PERIODS),
    "errors": ("raise", "skip"),
}


def read_losses(
    path: Source,
    column: str | int | None = None,
    *,
    date_column: str | int | Literal[False] | None = None,
    where: Mapping[str | int, Any] | None = None,
    dayfirst: bool | None = None,
    period: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    errors: str = "raise",
) -> pd.Series:
    """Read a table with one loss to a row, as a Series of amounts.

    Dated losses are indexed and sorted by date; others keep the order of the file. Missing
    amounts are left out with a warning. The amounts stay in the unit of their heading, which is
    the name of the Series. Options are needed only when a message asks for them.

    Parameters
    ----------
    path
        A CSV, TSV or .xlsx file of at most 200 MB and 5 million rows, or a DataFrame.
    column, date_column
        The columns of amounts and of dates: a name, in any letter case, or a position from 0.
        ``date_column=False`` ignores dates. Of a begin and an end date, the default is the first.
    where
        The rows to read, by a value or a list of values in some columns: ``{"PERSPCODE": "GR"}``.
        Of Oasis's rows the default is ``SampleType`` 1, and no negative ``SampleId``.
    dayfirst
        Whether 01/02/2024 is in February.
    period
        What 2024-2 stands for: ``"month"``, ``"quarter"`` or ``"half-year"``.
    decimal
        The decimal mark, ``"."`` or ``","``.
    sheet
        The sheet of a workbook: its name, or its position from 0.
    encoding
        The encoding of a text file that is neither Unicode nor Western European.
    errors
        ``"skip"`` leaves out the rows with a faulty cell, and counts them in a warning.
    """
    check_options(decimal=decimal, dayfirst=dayfirst, period=period, errors=errors)
    table = find_table(load(path, sheet, encoding, decimal), [column, date_column], decimal, errors)
    value, when = _columns(table, column, date_column, bool(period), not_losses(table))
    curves = table.matching(CURVE)
    if curves and not when and not table.matching(WHEN, EVENT_ID, EVENT_NAME, "name"):
        raise table.error(
            f"{table.listed(curves)} belongs to an exceedance curve, whose rows are "
            "quantiles and not single losses; export the losses, or drop that column if they are"
        )
    table = only_records(table, value, when[0] if when else None)
    table = select(table, where)
    amounts = parse_numbers(table, table.cells(value), [value, *when], "loss")
    _leave_out_last_if_sum(table, amounts, value)
    keep_one_version(table, amounts, None, means=False)
    report_repeats(table)
    index = None
    if when:
        dates, _ = parse_dates(table, *_date_parts(table, when), dayfirst, period)
        order = np.lexsort((amounts, dates))
        order = order[table.kept[order]]
        amounts = amounts[order]
        index = pd.DatetimeIndex(dates[order], name="date")
        if index.hasnans:
            table.note(f"kept {index.isna().sum()} loss(es) whose date is missing")
    else:
        amounts = amounts[table.kept]
    if rates := set(table.matching(RATE)) - {value}:
        table.note(f"ignored {table.listed(rates)}; for events with yearly rates use read_events")
    table.sheet.warn()
    return pd.Series(amounts, index, name=table.names[value] or None)


def read_index(
    path: Source,
    column: str | int | None = None,
    *,
    date_column: str | int | None = None,
    dayfirst: bool | None = None,
    period: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    errors: str = "raise",
) -> pd.Series:
    """Read a price index, as a Series of positive levels by rising date.

    Dates may run down the side or across the top, or years one way and months the other. A period
    is dated by its first day. Of periods that overlap, the shortest are read, or those that
    ``period`` names, which may also be ``"year"``. Missing levels are left out with a warning.

    The parameters are those of ``read_losses``; ``column`` names the series, even if it is a row.
    """
    check_options(decimal=decimal, dayfirst=dayfirst, period=period, errors=errors)
    page = upright(load(path, sheet, encoding, decimal))
    table = find_table(page, [column, date_column], decimal, errors)
    if column is None and periods_across(table):
        table, cells, periods = _unfold(table, date_column, period)
        name = None
        levels = parse_numbers(table, cells, table.all, "level")
        dates, lengths = parse_dates(table, [periods], "", dayfirst, period)
    else:
        value, when = _columns(table, column, date_column, True, [])
        table = only_records(table, value, when[0])
        if len(when) > 1:
            table.kept[table.labels(when[1]).str.upper().isin(_AVERAGES)] = False
        name = table.names[value] or None
        levels = parse_numbers(table, table.cells(value), [value, *when], "level")
        dates, lengths = parse_dates(table, *_date_parts(table, when), dayfirst, period)
    table.reject(np.isnat(dates), "the level has no date")
    _keep_one_length(table, dates, lengths, period)
    _reject_repeats(table, dates)
    page.warn()
    series = pd.Series(levels, pd.DatetimeIndex(dates, name="date"), name=name)
    return series[table.kept].sort_index()


def check_options(**options: Any) -> None:
    """Raise unless each option has one of its few values."""
    for name, value in options.items():
        if value not in _ALLOWED[name]:
            raise ValueError(f"{name} must be one of {_ALLOWED[name]}, not {value!r}")


def _columns(
    table: Table, column: Any, date_column: Any, need_dates: bool, barred: Places
) -> tuple[int, Places]:
    """The column of values, which is none of the ``barred`` unless named, and those of the date."""
    value = None if column is None else table.find("column", column)
    when = date_columns(table, date_column, value, need_dates)
    if value is None:
        value = value_column(table, when + barred)
    if value in when:
        raise table.error("column and date_column are the same; name two different columns")
    return value, when


def _date_parts(table: Table, when: Places) -> tuple[list[Cells], str]:
    """The columns of the date, and the heading that may name its period."""
    period_column = when[1] if len(when) > 1 else when[0]
    return list(map(table.cells, when)), table.keys[period_column]


def _leave_out_last_if_sum(table: Table, amounts: Array, value: int) -> None:
    """Drop the last row if it has no date, and its amount is the sum of the others."""
    last = table.sheet.rows[table.rows[-1]]
    others = last[:value] + last[value + 1 :]
    fewest = FEWEST_TERMS if others else _FEWEST_TERMS_ALONE
    is_sum = table.kept.sum() > fewest and equal_to_rest(table, amounts, _SAME_SUM)[-1]
    if is_sum and not any(map(is_date, others)):
        leave_out_sum(table, -1)


def _unfold(table: Table, date_column: Any, period: Any) -> tuple[Table, Cells, Cells]:
    """A record, a level and a date for each period in a table with a row for each year."""
    lengths = periods_across(table)
    year = date_columns(table, date_column, None, required=True)[0]
    length = PERIODS.get(period, min(lengths.values()))
    across = [j for j in lengths if lengths[j] == length]
    if not across:
        raise table.error(f"no column stands for a {period}; name one with column= instead")
    entries = []
    for i in only_records(table, min(lengths), year).rows:
        row = table.sheet.rows[i]
        for j in across:
            date = f"{whole(cell_at(row, year))} {table.names[j]}"
            entries.append((i, row[j] if j < len(row) else "", date))
    entries.sort(key=lambda entry: entry[2][:4])  # by year
    while len(entries) > 1 and not entries[-1][1].strip():  # the months still to come
        entries.pop()
    rows, cells, dates = map(list, zip(*entries, strict=True))
    return table.with_rows(rows), cells, dates


def _keep_one_length(table: Table, dates: Any, lengths: Any, period: str | None) -> None:
    """Downloads may list years, quarters and months of one series. If they overlap, keep one."""
    length = PERIODS[period] if period else lengths[table.kept].min()
    wanted = table.kept & (lengths == length)
    other = table.kept & ~wanted
    years = dates.astype("M8[Y]")
    if period or np.isin(years[other], years[wanted]).any():
        table.leave_out(other, "level(s) for periods of another length (period= chooses)")
    elif other.any():
        table.note("read periods of different lengths; period= chooses one")


def _reject_repeats(table: Table, dates: Any) -> None:
    """Nothing says which of two levels for one date is right, so skipping drops both."""

    def fault(k: int) -> str:
        first = table.place(table.first(dates == dates[k]))
        return f"the date {dates[k].item():%Y-%m-%d} is repeated from {first}; keep one series"

    repeated = table.kept & pd.Series(dates).where(table.kept).duplicated().to_numpy()
    table.reject(repeated, fault)
    table.leave_out(np.isin(dates, dates[repeated]), "other row(s) of those dates")
