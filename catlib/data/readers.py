"""Loss records and cost indices, from files as people download and save them.

CSV, TSV and .xlsx files are read in any common encoding, with titles, notes and totals around the
table. What is left out or assumed is reported in a warning. What is ambiguous or impossible raises
an error that names the file, the line and the remedy.

A file may have 200 MB, also when unpacked, 5 million rows and 30 million cells.
"""

import os
import re
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..arrays import Array
from .amounts import CellError, is_missing, is_number, parse_numbers
from .cells import Sheet, load
from .dates import is_date, parse_dates
from .table import Table


def read_losses(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    date_column: str | int | Literal[False] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read a file with one loss to a row, as a Series of amounts.

    Dated losses are indexed and sorted by date; others keep the order of the file. Missing
    amounts are left out with a warning. Options are needed only when a message asks for them.

    Parameters
    ----------
    path
        A CSV, TSV or .xlsx file of at most 200 MB.
    column
        The column of amounts: its name, in any letter case, or its position from 0.
    date_column
        The column of dates, likewise, or False to ignore dates. Of a begin and an end date, the
        default is the first.
    dayfirst
        Whether 01/02/2024 is in February.
    decimal
        The decimal mark, ``"."`` or ``","``.
    sheet
        The sheet of a workbook: its name, or its position from 0.
    encoding
        The encoding of a text file that is neither Unicode nor Western European.
    """
    table = _open(path, column, date_column, dayfirst, decimal, sheet, encoding)
    value, when = _columns(table, column, date_column)
    rows = table.records(value, when[0] if when else None)
    amounts = _numbers(table, table.column(value, rows), rows, decimal, [value, *when], losses=True)
    kept = np.isfinite(amounts)
    if _ends_in_sum(table, rows, value, amounts):
        kept[-1] = False
        table.sheet.remarks.append(f"left out {table.sheet.place(rows[-1])}, the sum of the rest")
    losses = pd.Series(amounts[kept], name=table.names[value] or None)
    if when:
        dates = _dates(table.sheet, _date_cells(table, when, rows), rows, dayfirst)[kept]
        if undated := np.isnat(dates).sum():
            table.sheet.remarks.append(f"kept {undated} loss(es) whose date is missing")
        losses.index = pd.DatetimeIndex(dates, name="date")
        losses = losses.iloc[np.lexsort((amounts[kept], dates))]
    _warn(table.sheet)
    return losses


def read_index(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    date_column: str | int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read a price index, as a Series of positive levels by rising date.

    The file has a row for each date, as at FRED, or a row for each year and a column for each
    month, as at the BLS, whose annual averages are passed over. A month or a year is dated by its
    first day. Missing levels are left out with a warning.

    The parameters are those of ``read_losses``, with ``column`` for the column of levels.
    """
    table = _open(path, column, date_column, dayfirst, decimal, sheet, encoding)
    if column is None and table.month_columns():
        name, used = None, list(range(len(table.names)))
        rows, cells, date_cells = _unfold(table, date_column)
    else:
        value, when = _columns(table, column, date_column)
        if not when:
            raise table.sheet.error("no column of dates was found; add one, or pass date_column=")
        name, used, rows = table.names[value] or None, [value, *when], table.records(value, when[0])
        if len(when) > 1:  # the BLS lists annual averages among the months
            annual = [p.strip().upper() in ("M13", "Q05") for p in table.column(when[1], rows)]
            rows = [i for i, skip in zip(rows, annual, strict=True) if not skip]
        cells, date_cells = table.column(value, rows), _date_cells(table, when, rows)
    levels = _numbers(table, cells, rows, decimal, used, losses=False)
    kept = np.isfinite(levels)
    dates = pd.DatetimeIndex(_dates(table.sheet, date_cells, rows, dayfirst)[kept], name="date")
    places = np.array(rows)[kept]
    if dates.hasnans:
        raise table.sheet.error("the level has no date; add it", places[dates.isna()][0])
    if dates.has_duplicates:
        date = dates[dates.duplicated()][0]
        first, second = places[dates == date][:2]
        raise table.sheet.error(
            f"the date {date:%Y-%m-%d} is repeated from {table.sheet.place(first)}; keep one "
            "series, with one level for each date",
            second,
        )
    _warn(table.sheet)
    return pd.Series(levels[kept], dates, name=name).sort_index()


def _open(
    path: Any, column: Any, date_column: Any, dayfirst: Any, decimal: Any, sheet: Any, encoding: Any
) -> Table:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.', ',' or None, not {decimal!r}")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True, False or None, not {dayfirst!r}")
    return Table(load(path, sheet, encoding, decimal), hints=[column, date_column])


def _columns(table: Table, column: Any, date_column: Any) -> tuple[int, list[int]]:
    value = None if column is None else table.find("column", column)
    when = table.date_columns(date_column, taken=value)
    if value in when:
        raise table.sheet.error("column and date_column are the same; name two different columns")
    return table.value_column(when) if value is None else value, when


def _whole(cell: str) -> str:
    return re.sub(r"[.,]0+$", "", cell.strip())


def _date_cells(table: Table, when: list[int], rows: list[int]) -> list[str]:
    parts = [table.column(j, rows) for j in when]
    if len(parts) == 1:
        return parts[0]
    if table.keys[when[1]] == "quarter":
        parts[1] = [f"Q{cell}" if cell.isdigit() else cell for cell in parts[1]]
    return [" ".join(map(_whole, date)).replace("A01", "") for date in zip(*parts, strict=True)]


def _unfold(table: Table, date_column: Any) -> tuple[list[int], list[str], list[str]]:
    """The row, level and date of each month of a year-by-month table."""
    months = table.month_columns()
    year = (table.date_columns(date_column, taken=None) or [0])[0]
    rows = table.records(min(months), year)
    entries = sorted(
        (f"{_whole(text)}-{month:02}", i, cell)
        for j, month in months.items()
        for i, text, cell in zip(rows, table.column(year, rows), table.column(j, rows), strict=True)
    )
    while len(entries) > 1 and not entries[-1][2].strip():  # the months still to come
        entries.pop()
    dates, places, cells = zip(*entries, strict=True)
    return list(places), list(cells), list(dates)


def _numbers(
    table: Table, cells: list[str], rows: list[int], decimal: Any, used: list[int], *, losses: bool
) -> Array:
    sheet = table.sheet
    nearby = [c for row in table.sample for j, c in enumerate(row) if j not in used]
    try:
        numbers, remarks = parse_numbers(
            cells,
            decimal,
            separator=sheet.separator,
            neighbours=[cell for cell in nearby if is_number(cell) and not is_date(cell)],
            scale_matters=losses,
        )
    except CellError as error:
        raise sheet.error(str(error), rows[error.position]) from None
    sheet.remarks += remarks
    impossible = (numbers < 0 if losses else numbers <= 0) | np.isinf(numbers)
    if impossible.any():
        k = int(impossible.argmax())
        rule = "a loss must be finite and not negative" if losses else "a level must be positive"
        raise sheet.error(f"{rule}, not {cells[k]!r}; correct or delete the row", rows[k])
    missing = np.flatnonzero(np.isnan(numbers))
    if missing.size == numbers.size:
        raise sheet.error("every value in the column is missing; pass another column=")
    if missing.size:
        sheet.remarks.append(
            f"left out {missing.size} missing value{'s' * (missing.size > 1)}, the first "
            f"({cells[missing[0]].strip() or 'empty'}) at {sheet.place(rows[missing[0]])}"
        )
    if sheet.open_ended and rows[-1] == len(sheet.rows) - 1 and _looks_cut(cells):
        sheet.remarks.append(f"the last value, {cells[-1]!r}, looks cut short; check the file")
    return numbers


def _looks_cut(cells: Sequence[str]) -> bool:
    """Whether the last number lacks some of the decimals that all those before it have."""
    *before, last = (len(re.sub(r"^[^.,]*", "", cell.strip())) for cell in cells[-20:])
    return len(before) >= 5 and last < min(before) == max(before) and not is_missing(cells[-1])


def _ends_in_sum(table: Table, rows: list[int], value: int, amounts: Array) -> bool:
    """Whether the last row is a total under a label that is unknown, or under none."""
    rest = amounts[:-1][np.isfinite(amounts[:-1])]
    others = [cell for j, cell in enumerate(table.sheet.rows[rows[-1]]) if j != value]
    if rest.size < (3 if others else 5) or any(map(is_date, others)) or not rest.any():
        return False
    return bool(abs(amounts[-1] - rest.sum()) <= 1e-6 * rest.sum())


def _dates(sheet: Sheet, cells: list[str], rows: list[int], dayfirst: bool | None) -> Any:
    try:
        dates, remarks = parse_dates(cells, dayfirst)
    except CellError as error:
        raise sheet.error(str(error), rows[error.position]) from None
    sheet.remarks += remarks
    return dates


def _warn(sheet: Sheet) -> None:
    for remark in sheet.remarks:
        warnings.warn(f"{sheet.name}: {remark}", stacklevel=3)
