"""Where the table lies in a sheet.

Most rows are records, so the kinds of cell that most rows share say what a record looks like. A
row that has words where a record has values could be the header. Of those near the first record,
the header is the one with the most familiar headings.
"""

import dataclasses
import itertools
from collections import Counter
from typing import Any

from .amounts import is_missing, is_number
from .headings import AMOUNT, TIME, words
from .records import is_note, is_value
from .sheet import SAMPLE, Places, Row, Sheet, cell_at, whole
from .spelling import is_date, part_of_year
from .table import Table

#: The layout is judged from this many cells of a row.
_WIDEST = 200
#: Dates across the top are sought in this many rows.
_TOP = 50


def find_table(sheet: Sheet, hints: list[Any], decimal: str | None, errors: str) -> Table:
    """The table in a sheet. ``hints`` are the columns that the user asked for."""
    rows = sheet.rows
    used = [i for i, row in enumerate(rows) if "".join(row).strip()]
    if not used:
        raise sheet.error("the table is empty; save or download it again")
    wanted = {words(hint) for hint in hints if isinstance(hint, str)}
    header, start = _Top(sheet, used[:SAMPLE], wanted).header()
    body = [i for i in used if i >= start and rows[i] != header]
    sample = [rows[i] for i in body[:SAMPLE] if any(map(is_value, rows[i][:_WIDEST]))]
    if not sample:
        raise sheet.error("there are no records under the header; check the file")
    table = Table(sheet, header, body, [row for row in sample if not is_note(row)] or sample)
    table.decimal = decimal
    table.skip = errors == "skip"
    return table


def _values(row: Row) -> set[tuple[int, bool]]:
    """The columns in which a row has a value, and for each whether it is a number or a date."""
    return {(j, is_number(cell)) for j, cell in enumerate(row[:_WIDEST]) if is_value(cell)}


class _Top:
    """The first rows of a sheet that are not empty, among which the header is sought."""

    def __init__(self, sheet: Sheet, used: Places, wanted: set[str]) -> None:
        self.rows = sheet.rows
        self.turned = sheet.unit == "column"
        self.used = used
        self.wanted = wanted
        self.values = {i: _values(self.rows[i]) for i in used}
        self.valued = [i for i in used if self.values[i] and not is_note(self.rows[i])]
        if not self.valued:
            raise sheet.error("no numbers were found in cells parted by commas, semicolons or tabs")
        later = self.valued[len(self.valued) // 3 :]  # clear of any numbers in the title
        tally = Counter(value for i in later for value in self.values[i])
        #: The values that a record has, and their columns.
        self.typical = {value for value in tally if tally[value] >= max(tally.values()) / 2}
        self.columns = dict(self.typical)

    def header(self) -> tuple[Row, int]:
        """The header, which is empty if there is none, and the row at which the body starts."""
        alike = [i for i in self.valued if self._is_like_record(i)]
        records = [i for i in alike if not self._worded(i)] or alike
        # Of equal candidates, max takes the first.
        best = max(self._above(records[0]) + self._among(records), key=self._merit, default=None)
        if best is None:
            # A header may itself hold a number, as "date,3M" and an unnamed Series of pandas do.
            best = alike[0]
            names_time = best < records[0] and TIME.match(words(self.rows[best][0]))
            if not names_time and self.rows[0] != ("", "0"):
                return (), best
        return self.rows[best], best + 1

    def _above(self, first: int) -> Places:
        """The candidates above the first record, the nearest first."""
        before = [i for i in reversed(self.used) if i < first]
        named = list(filter(self._is_named, before))
        found = list(filter(self._could_head, before))
        if named or not found:
            return named
        # Other values before the first record are metadata, whose first line names the series.
        between = [i for i in self.valued if found[0] < i < first]
        if self.turned or not all(map(self._is_like_record, between)):
            return found[-1:]
        # A row that is set apart from the nearest ones is a title.
        return [i for steps, i in enumerate(found) if i == found[0] - steps]

    def _among(self, records: Places) -> Places:
        """The candidates among the first records, as the title "Year, 2024" passes for one."""
        start = records[:4]
        inside = [i for i in self.used if start[0] < i < start[-1]]
        return [i for i in inside if self._could_head(i) and any(self._merit(i))]

    def _is_like_record(self, i: int) -> bool:
        return not self.typical.isdisjoint(self.values[i])

    def _worded(self, i: int) -> Places:
        """The columns in which a row has words where a record has a value."""
        cells = {j: cell_at(self.rows[i], j) for j in self.columns}
        return [j for j, cell in cells.items() if not (is_value(cell) or is_missing(cell))]

    def _could_head(self, i: int) -> bool:
        """Whether a row has words over half of a record's values, and is not a comment."""
        row = self.rows[i]
        is_comment = is_note(row) and (len(self.columns) == 1 or ":" in row[0])
        if is_comment or self._is_like_record(i):
            return False
        worded = self._worded(i)
        # A single word is a title, unless it stands over the last value.
        return 2 * len(worded) >= len(self.columns) and (
            len(worded) > 1 or max(self.columns) in worded
        )

    def _is_named(self, i: int) -> bool:
        """Whether a row holds a name that the user gave."""
        return not self.wanted.isdisjoint(map(words, self.rows[i]))

    def _merit(self, i: int) -> tuple[bool, int]:
        """A name that the user gave counts first, then the number of short, familiar headings."""
        keys = [words(cell) for cell in self.rows[i] if not cell.rstrip().endswith(":")]
        familiar = [key for key in keys if AMOUNT.search(key) or TIME.search(key)]
        return self._is_named(i), sum(key.count(" ") < 3 for key in familiar)


def upright(sheet: Sheet) -> Sheet:
    """The sheet, turned so that its dates run down if they run across the top."""
    for top, heading in enumerate(sheet.rows[:_TOP]):
        if not _runs_through_time(heading):
            continue
        first = list(map(is_date, heading)).index(True)
        below = sheet.rows[top + 1 :]
        series = [row for row in below[:SAMPLE] if any(map(is_number, row[first:]))]
        # Rows that begin with dates of their own run down already.
        starts = [row[0] for row in series[: 1 if first else 5]]
        if not series or any(map(is_date, starts)):
            break
        # Turn the rows of numbers, and a row that holds the quarters under a row of years.
        kept = [r for r in below if any(map(is_number, r[first:])) or any(map(part_of_year, r))]
        turned = itertools.zip_longest(heading, *kept, fillvalue="")
        rows = [row if j < first or any(map(is_value, row)) else () for j, row in enumerate(turned)]
        return dataclasses.replace(sheet, rows=rows, labels=(), unit="column", open_ended=False)
    return sheet


def _runs_through_time(row: Row) -> bool:
    """Whether a row holds three or more dates."""
    dates = set(map(whole, filter(is_date, row)))
    years = {int(date) for date in dates if date.isdecimal()}
    if not years:
        return len(dates) > 2
    # Any four-digit amount passes for a year, so bare years count only if they mostly run on.
    return sum(year + 1 in years for year in years) >= max(2, len(years) / 2)
