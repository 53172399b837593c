"""Rows of text cells that remember where they came from, so that a message can point at one."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ..._support.arrays import Array
from ..._support.errors import warn_caller

SAMPLE = 500  # rows from which the layout is judged
#: Stands for a formula whose result the workbook does not store.
FORMULA = "<formula>"

Row = tuple[str, ...]


def whole(cell: str) -> str:
    """A cell in plain characters, without the decimals that a spreadsheet gives whole numbers."""
    return re.sub(r"[.,]0+$", "", unicodedata.normalize("NFKC", cell).strip())


class Exact(str):
    """The text of a numeric cell, whose point is certainly a decimal point."""

    __slots__ = ()


@dataclasses.dataclass
class Sheet:
    """The rows of a file or a DataFrame."""

    name: str
    rows: list[Row]
    #: What the user's editor calls each row: a ``unit`` and a label, as in "line 3".
    labels: Sequence[Any]
    unit: str = "row"
    #: Empty for a single column of text, None unless the source is text.
    separator: str | None = None
    #: Whether the last line has no line end, as in a download that was cut short.
    open_ended: bool = False
    #: The day from which a spreadsheet counts its dates.
    epoch: str = "1899-12-30"
    #: What an error about a faulty row offers, besides mending it.
    way_out: str = " (errors='skip' leaves such rows out)"
    #: What the user is to be warned of, if the reading succeeds.
    remarks: list[str] = dataclasses.field(default_factory=list)

    def place(self, row: int) -> str:
        """A row as the user's editor numbers it."""
        return f"{self.unit} {self.labels[row]}"

    def error(self, message: str, row: int | None = None) -> ValueError:
        """An error that names the file, and the row if there is one."""
        return ValueError(f"{self.name}{'' if row is None else ', ' + self.place(row)}: {message}")

    def warn(self) -> None:
        """Give the remarks to the caller of a reader."""
        for remark in self.remarks:
            warn_caller(f"{self.name}: {remark}", UserWarning)


class Records:
    """The rows of a sheet that hold data, and which of them are still ``kept``."""

    def __init__(self, sheet: Sheet, rows: Sequence[int], skip: bool) -> None:
        self.sheet, self.rows, self.skip = sheet, rows, skip
        self.kept = np.ones(len(rows), dtype=bool)

    def cells(self, j: int) -> list[str]:
        """One column."""
        rows = map(self.sheet.rows.__getitem__, self.rows)
        return [row[j] if j < len(row) else "" for row in rows]

    def labels(self, j: int) -> pd.Series:
        """One column of names or codes, spelled so that equal ones compare equal."""
        joined = "".join(cells := self.cells(j))
        tidy = joined.isascii() and joined.isalnum()  # as most are, which saves a second a million
        return pd.Series(cells if tidy else list(map(whole, cells)), dtype=object)

    def only(self, which: Any) -> "Records":
        """Some of the records, with the others forgotten."""
        return Records(self.sheet, list(compress(self.rows, np.array(which).tolist())), self.skip)

    def equal_to_rest(self, values: Array, tolerance: float) -> Any:
        """Whether each value is the sum of two or more others, to a relative tolerance."""
        rest = values[self.kept].sum() - values
        return self.kept & (abs(values - rest) < tolerance * rest) & (self.kept.sum() > 2)

    def leave_out_sum(self, which: Any) -> None:
        """Drop the last of some records, if there are any, as a row of sums."""
        for k in np.flatnonzero(which)[-1:]:
            self.kept[k], place = False, self.sheet.place(self.rows[k])
            self.sheet.remarks.append(f"left out {place}, the sum of the rest")

    def leave_out(self, which: Any, what: str) -> None:
        """Drop some records, and tell the user how many of ``what`` they were."""
        found = np.flatnonzero(self.kept & which)
        self.kept[found] = False
        if found.size:
            count, place = f"{found.size} {what}", self.sheet.place(self.rows[found[0]])
            remark = count.replace("(s)", "s" * (found.size > 1)) + f", the first at {place}"
            if not self.kept.any():
                raise self.sheet.error(f"nothing is left without {remark}; check the column")
            self.sheet.remarks.append(f"left out {remark}")

    def reject(self, which: Any, fault: str | Callable[[int], str]) -> None:
        """Raise at the first of some faulty records, or drop them all if the user said so.

        ``fault`` is the problem and its remedy, parted by a semicolon, or makes them for a record.
        """
        for k in np.flatnonzero(self.kept & which)[:1].tolist():
            message = fault if isinstance(fault, str) else fault(k)
            if not self.skip:
                raise self.sheet.error(message + self.sheet.way_out, self.rows[k])
            self.leave_out(which, f"faulty row(s) [{message.split('; ')[0]}]")
