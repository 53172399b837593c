"""Loss records, cost indices and event loss tables, as people download and save them.

What is left out or assumed is reported in a warning. What is ambiguous or impossible raises an
error that names the file, the line and the remedy.
"""

import os
import re
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ..._support.arrays import Array
from .amounts import is_number, parse_numbers
from .dates import parse_dates
from .files import load
from .layout import Table, upright
from .rows import CURVE, EVENT, NAME, RATE, WHEN, keep_one_version, report_repeats, select
from .sheet import Records, whole
from .spelling import PERIODS, is_date

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series

#: A sum is told from a chance equality by its exactness, and by the number of its terms: more of
#: them in a file of one column, where no other cell could show a date.
_SAME_SUM, FEWEST_TERMS, _FEWEST_ALONE = 1e-6, 3, 5
#: Of the last rows of a file, so many must agree in their decimals to show that one is cut short.
_LAST_ROWS, _FEWEST_AGREEING = 20, 5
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
    table = Table(load(path, sheet, encoding, decimal), [column, date_column])
    curves = table.columns.matching(CURVE)
    value, when = _columns(table, column, date_column, bool(period), table.columns.not_losses())
    if curves and not when and not table.columns.matching(f"{WHEN}|{EVENT}|{NAME}|name"):
        raise table.sheet.error(
            f"{table.columns.listed(curves)} belongs to an exceedance curve, whose rows are "
            "quantiles and not single losses; export the losses, or drop that column if they are"
        )
    records = table.records(value, when[0] if when else None, errors == "skip")
    records = select(records, table.columns, where)
    amounts = numbers(table, records, records.cells(value), decimal, [value, *when], "loss")
    _leave_out_sum(records, amounts, value)
    keep_one_version(records, table.columns, amounts, None, means=False)
    report_repeats(records, table.columns)
    losses = pd.Series(amounts, name=table.columns.names[value] or None)
    if when:
        parts, heading = list(map(records.cells, when)), table.columns.keys[when[:2][-1]]
        dates, _ = parse_dates(records, parts, heading, dayfirst, period)
        losses.index, kept = pd.DatetimeIndex(dates, name="date"), records.kept
        losses = losses[kept].iloc[np.lexsort((amounts[kept], dates[kept]))]
        if undated := losses.index.isna().sum():
            table.sheet.remarks.append(f"kept {undated} loss(es) whose date is missing")
    if rates := table.columns.listed({*table.columns.matching(RATE)} - {value}):
        table.sheet.remarks.append(f"ignored {rates}; for events with yearly rates use read_events")
    table.sheet.warn()
    return losses if when else losses[records.kept].reset_index(drop=True)


def _leave_out_sum(records: Records, amounts: Array, value: int) -> None:
    """Drop the last row if it has no date, and its amount is the sum of the others."""
    last = records.sheet.rows[records.rows[-1]]
    others = last[:value] + last[value + 1 :]
    enough = records.kept.sum() > (FEWEST_TERMS if others else _FEWEST_ALONE)
    if enough and not any(map(is_date, others)) and records.equal_to_rest(amounts, _SAME_SUM)[-1]:
        records.leave_out_sum(records.kept)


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
    table = Table(upright(load(path, sheet, encoding, decimal)), [column, date_column])
    if column is None and table.columns.periods():
        name, heading, used = None, "", table.columns.all
        records, cells, parts = _unfold(table, date_column, period, errors == "skip")
    else:
        value, when = _columns(table, column, date_column, True, [])
        records, used = table.records(value, when[0], errors == "skip"), [value, *when]
        name, heading = table.columns.names[value] or None, table.columns.keys[when[:2][-1]]
        cells, parts = records.cells(value), list(map(records.cells, when))
        if len(when) > 1:  # the BLS lists annual averages among the months
            records.kept &= ~np.isin(np.char.upper(np.char.strip(parts[1])), ["M13", "Q05", "S03"])
    levels = numbers(table, records, cells, decimal, used, "level")
    dates, lengths = parse_dates(records, parts, heading, dayfirst, period)
    records.reject(np.isnat(dates), "the level has no date")
    # Downloads may list years, quarters and months of one series. If they overlap, keep one kind.
    kept, years = records.kept, dates.astype("M8[Y]")
    other = lengths != (PERIODS[period] if period else lengths[kept].min())
    if period or np.isin(years[kept & other], years[kept & ~other]).any():
        records.leave_out(other, "level(s) for periods of another length (period= chooses)")
    elif other[kept].any():
        table.sheet.remarks.append("read periods of different lengths; period= chooses one")
    _reject_repeats(records, dates)
    table.sheet.warn()
    return pd.Series(levels, pd.DatetimeIndex(dates, name="date"), name=name)[kept].sort_index()


def _reject_repeats(records: Records, dates: Any) -> None:
    """Nothing says which of two levels for one date is right, so skipping drops both."""

    def fault(k: int) -> str:
        first = records.sheet.place(records.rows[(records.kept & (dates == dates[k])).argmax()])
        return f"the date {dates[k].item():%Y-%m-%d} is repeated from {first}; keep one series"

    repeated = records.kept & pd.Series(dates).where(records.kept).duplicated().to_numpy()
    records.reject(repeated, fault)
    records.leave_out(np.isin(dates, dates[repeated]), "other row(s) of those dates")


def check_options(**options: Any) -> None:
    """Raise unless each option has one of its few values."""
    for name, value in options.items():
        if value not in _ALLOWED[name]:
            raise ValueError(f"{name} must be one of {_ALLOWED[name]}, not {value!r}")


def _columns(
    table: Table, column: Any, date_column: Any, need_dates: bool, barred: list[int]
) -> tuple[int, list[int]]:
    """The column of values, which is none of the ``barred`` unless named, and those of the date."""
    value = None if column is None else table.columns.find("column", column)
    when = table.columns.dates(date_column, value, need_dates)
    if value in when:
        raise table.sheet.error("column and date_column are the same; name two different columns")
    return table.columns.values(when + barred) if value is None else value, when


def _unfold(table: Table, date_column: Any, period: Any, skip: bool) -> tuple[Any, Any, Any]:
    """A record, a level and a date for each period in a table with a row for each year."""
    lengths, year = table.columns.periods(), table.columns.dates(date_column, None, True)[0]
    across = [j for j in lengths if lengths[j] == PERIODS.get(period, min(lengths.values()))]
    if not across:
        raise table.sheet.error(f"no column stands for a {period}; name one with column= instead")
    years = table.records(min(lengths), year, skip)
    entries = [
        (i, cell, f"{whole(text)} {table.columns.names[j]}")
        for i, text, *row in zip(years.rows, *map(years.cells, [year, *across]), strict=True)
        for j, cell in zip(across, row, strict=True)
    ]
    entries.sort(key=lambda entry: entry[2][:4])
    while len(entries) > 1 and not entries[-1][1].strip():  # the months still to come
        entries.pop()
    rows, cells, dates = map(list, zip(*entries, strict=True))
    return Records(table.sheet, rows, skip), cells, [dates]


def numbers(
    table: Table, records: Records, cells: list[str], decimal: Any, used: list[int], what: str
) -> Array:
    """The losses, levels or rates in some cells. ``used`` are the columns being read."""
    others = (cell for row in table.sample for j, cell in enumerate(row) if j not in used)
    nearby = [cell for cell in others if is_number(cell) and not is_date(cell)]
    values = parse_numbers(records, cells, decimal, nearby, scale_matters=what != "level")
    rule = "positive" if what == "level" else "finite and not negative"
    impossible = (values <= 0 if what == "level" else values < 0) | np.isinf(values)
    records.reject(impossible, lambda k: f"a {what} must be {rule}, not {cells[k]!r}")
    # A download may be cut within its last number, which then lacks the decimals of the others.
    *before, last = (len(re.sub(r"^[^.,]*", "", cell.strip())) for cell in cells[-_LAST_ROWS:])
    at_end = table.sheet.open_ended and records.rows[-1] == len(table.sheet.rows) - 1
    agree = len(before) >= _FEWEST_AGREEING and min(before) == max(before)
    if at_end and records.kept[-1] and agree and last < before[0]:
        table.sheet.remarks.append(f"the last value, {cells[-1]!r}, looks cut short")
    if not values[records.kept].any():
        table.sheet.remarks.append(f"every {what} is 0; check the column")
    return values
