"""The columns of a sheet under their headings, and which of its rows still count."""

import copy
import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .amounts import is_missing
from .headings import words
from .sheet import Cells, Places, Row, Sheet, cell_at, whole

#: A first column that counts up for this many rows is a numbering.
_COUNTED = 20
_MOST_LISTED = 6


def some_of(labels: pd.Series) -> str:
    """The first few of the different labels, for a message."""
    shown = list(map(repr, labels.unique()[: _MOST_LISTED + 1]))
    if len(shown) > _MOST_LISTED:
        shown[-1] = "..."
    return ", ".join(shown)


class Table:
    """A column is known by its place ``j``, and a record by its place ``k`` in ``rows``."""

    #: The user's decimal mark, and whether faulty records are left out.
    decimal: str | None = None
    skip = False
    #: What an error about a faulty record offers, besides mending it.
    way_out = " (errors='skip' leaves such rows out)"

    def __init__(self, sheet: Sheet, header: Row, rows: Places, sample: list[Row]) -> None:
        self.sheet = sheet
        self.error = sheet.error
        self.note = sheet.remarks.append
        #: The rows of the sheet that may hold data, and which of them do.
        self.rows = rows
        self.kept = np.ones(len(rows), bool)
        #: Some rows that hold numbers, and their usual length.
        self.sample = sample
        lengths = Counter(map(len, sample))
        self.width = lengths.most_common()[0][0] if header or sheet.separator else max(lengths)
        #: For each column, its cells in the sample without the missing ones.
        self.known = []
        for j in range(max(self.width, len(header))):
            cells = [cell_at(row, j) for row in sample]
            self.known.append([cell for cell in cells if not is_missing(cell)])

        #: The headings as written, and as plain words.
        self.has_header = bool(header)
        self.names = [" ".join(name.split()) for name in header] or [""] * self.width
        self.names[0] = self.names[0].lstrip("# ")
        #: Whether the first column numbers the rows.
        self.numbered = self.has_header and _counts_up(self.known[0][:_COUNTED])
        if self.numbered and self.width == len(header) + 1 and sample[0][-1].strip():
            self.names.insert(0, "")  # R leaves its row numbers without a heading
        self.keys = list(map(words, self.names))
        self.all = list(range(len(self.names)))

    def listed(self, columns: Iterable[int]) -> str:
        """Some columns as the user would name them."""
        return ", ".join(repr(self.names[j] or j) for j in columns)

    def matching(self, *patterns: str) -> Places:
        """The columns whose heading, in lower case and without spaces, fits one of the patterns."""
        pattern = "|".join(patterns)
        return [j for j in self.all if re.fullmatch(pattern, self.keys[j].replace(" ", ""))]

    def find(self, option: str, wanted: Any) -> int:
        """The column with this name, in any letter case, or at this position from 0."""
        found = [j for j in self.all if wanted in (j, self.names[j]) and type(wanted) is not bool]
        if not found and isinstance(wanted, str):
            found = self.matching(words(wanted).replace(" ", ""))
        if len(found) == 1:
            return found[0]
        if found:
            raise self.error(
                f"several columns are named {wanted!r}; "
                f"pass {option}= with one of the positions {found}"
            )
        choices = self.listed(self.all)
        if not choices.isascii():
            choices += ", or encoding= if these are garbled"
        raise self.error(f"there is no column {wanted!r}; pass {option}= with one of {choices}")

    def cells(self, j: int) -> Cells:
        """One column."""
        rows = map(self.sheet.rows.__getitem__, self.rows)
        return [row[j] if j < len(row) else "" for row in rows]

    def labels(self, j: int) -> pd.Series:
        """One column of names or codes, spelled so that equal ones compare equal."""
        cells = self.cells(j)
        if not re.fullmatch("[A-Za-z0-9]*", "".join(cells)):  # most are, which saves time
            cells = list(map(whole, cells))
        return pd.Series(cells, dtype=object)

    def with_rows(self, rows: Places) -> "Table":
        """The same columns over other rows of the sheet."""
        table = copy.copy(self)
        table.rows = rows
        table.kept = np.ones(len(rows), bool)
        return table

    def only(self, which: Any) -> "Table":
        """Some of the records, with the others forgotten."""
        return self.with_rows(list(compress(self.rows, which.tolist())))

    def first(self, which: Any) -> int | None:
        """The first of some records that is still kept, if there is one."""
        return min(np.flatnonzero(self.kept & which).tolist(), default=None)

    def place(self, k: Any) -> str:
        """A record as the user's editor numbers it."""
        return self.sheet.place(self.rows[k])

    def leave_out(self, which: Any, what: str) -> None:
        """Drop some records, and tell the user how many of ``what`` they were."""
        found = np.flatnonzero(self.kept & which)
        if not found.size:
            return
        self.kept[found] = False
        what = what.replace("(s)", "s" if found.size > 1 else "")
        remark = f"{found.size} {what}, the first at {self.place(found[0])}"
        if not self.kept.any():
            raise self.error(f"nothing is left without {remark}; check the column")
        self.note(f"left out {remark}")

    def reject(self, which: Any, fault: str | Callable[[int], str]) -> None:
        """Raise at the first of some faulty records, or drop them all if the user said so.

        ``fault`` is the problem and its remedy, parted by a semicolon, or makes them for a record.
        """
        k = self.first(which)
        if k is None:
            return
        message = fault(k) if callable(fault) else fault
        if not self.skip:
            raise self.error(message + self.way_out, self.rows[k])
        self.leave_out(which, f"faulty row(s) [{message.split('; ')[0]}]")


def _counts_up(cells: Cells) -> bool:
    """Whether two or more cells count from 0 or from 1."""
    counts = list(map(str, range(len(cells) + 1)))
    return len(cells) > 1 and cells in (counts[:-1], counts[1:])
