"""Rows of text cells that remember where they came from, so that a message can point at one."""

import dataclasses
import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from ..._support.errors import warn_caller

#: The layout is judged from this many rows.
SAMPLE = 500
#: Stands for a formula whose result the workbook does not store.
FORMULA = "<formula>"

#: The cells of one row, and those of one column.
Row = tuple[str, ...]
Cells = list[str]
#: The places of some rows or of some columns, counted from 0.
Places = list[int]


def whole(cell: str) -> str:
    """A cell in plain characters, without the decimals that a spreadsheet gives whole numbers."""
    return re.sub(r"[.,]0+$", "", unicodedata.normalize("NFKC", cell).strip())


def cell_at(row: Row, j: int) -> str:
    """A cell without its padding; empty if the row ends before it."""
    return row[j].strip() if j < len(row) else ""


class Exact(str):
    """The text of a numeric cell, whose point is certainly a decimal point."""

    __slots__ = ()


@dataclasses.dataclass
class Sheet:
    """The rows of a file or a DataFrame."""

    name: str
    rows: list[Row]
    #: What the user's editor calls each row: a ``unit``, and a label if that is not its number.
    unit: str = "row"
    labels: Sequence[Any] = ()
    #: Empty for a single column of text, None unless the source is text.
    separator: str | None = None
    #: Whether the last line has no line end, as in a download that was cut short.
    open_ended: bool = False
    #: The day from which a spreadsheet counts its dates.
    epoch: datetime.date = datetime.date(1899, 12, 30)
    #: What the user is to be warned of, if the reading succeeds.
    remarks: list[str] = dataclasses.field(default_factory=list)

    def place(self, row: int) -> str:
        """A row as the user's editor numbers it."""
        return f"{self.unit} {self.labels[row] if self.labels else row + 1}"

    def error(self, message: str, row: int | None = None) -> ValueError:
        """An error that names the file, and the row if there is one."""
        if row is None:
            return ValueError(f"{self.name}: {message}")
        return ValueError(f"{self.name}, {self.place(row)}: {message}")

    def warn(self) -> None:
        """Give the remarks to the caller of a reader."""
        for remark in self.remarks:
            warn_caller(f"{self.name}: {remark}", UserWarning)
