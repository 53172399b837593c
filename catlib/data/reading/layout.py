"""Where the table lies in a sheet.

Most rows are records, so the kinds of cell that most rows share say what a record looks like. The
header is a line of words above the first one. A row with part of a record is a fault, to be
reported; a row with none of it is a title, metadata or a footnote.
"""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .amounts import are_numbers, is_missing, is_number, patterns
from .columns import AMOUNT, TIME, Columns, words
from .dates import could_be_date, distinct
from .sheet import SAMPLE, Records, Row, Sheet, whole
from .spelling import is_date, part_of_year

_NOTE = re.compile(
    r"(?i)\s*(#+(\s+(?![\s\d])|$)|//|```|(data )?(sources?|(foot)?notes?|quelle)\s*:)"
)
TOTAL = re.compile(
    r"(?i)\s*((grand |sub-? ?)?totals?|sum|summe|gesamt|average|mean)\b|.*\btotal\s*$"
)
_VALUES = {"number", "date"}
#: Totals and footnotes that look like records are sought in this many rows at the end.
_FOOT = 5
#: The layout is judged from this many cells of a row, and dates across the top from this many rows.
_WIDEST, _TOP = 200, 50


def _kind(cell: str) -> str:
    if is_number(cell):
        return "number"
    return "date" if is_date(cell) else "missing" if is_missing(cell) else "text"


def _filled(row: Row) -> int:
    """The length of a row without its empty end."""
    return max((j + 1 for j, cell in enumerate(row) if cell.strip()), default=0)


def upright(sheet: Sheet) -> Sheet:
    """The sheet, turned so that its dates run down if they run across the top."""
    for top, heading in enumerate(sheet.rows[:_TOP]):
        across = [j for j, cell in enumerate(heading) if is_date(cell)]
        # Any four-digit amount passes for a year, so bare years count only if they mostly run on.
        years = {int(y) for j in across if (y := whole(heading[j])).isdecimal()}
        rising = sum(year + 1 in years for year in years) >= max(2, len(years) / 2)
        if not (rising if years else len({heading[j] for j in across}) > 2):
            continue
        first, below = across[0], sheet.rows[top + 1 :]
        series = (row for row in below if any(map(is_number, row[first:])))
        labels = [cell for row in itertools.islice(series, 5) for cell in row[: max(first, 1)]]
        if not labels or (any(map(is_date, labels)) and (first == 0 or is_date(labels[0]))):
            break  # the rows have dates of their own
        # Turn the rows of numbers, and a row that holds the quarters under a row of years.
        kept = [r for r in below if any(map(is_number, r[first:])) or any(map(part_of_year, r))]
        turned = list(itertools.zip_longest(heading, *kept, fillvalue=""))
        rows = [r if j < first or {*map(_kind, r)} & _VALUES else () for j, r in enumerate(turned)]
        numbers = range(1, len(rows) + 1)
        return dataclasses.replace(
            sheet, rows=rows, labels=numbers, unit="column", open_ended=False
        )
    return sheet


def _header(sheet: Sheet, used: list[int], hints: set[str]) -> tuple[int | None, int]:
    """The row of the header, if there is one, and the first row of the body."""
    rows = sheet.rows
    kinds = {i: dict(enumerate(map(_kind, rows[i][:_WIDEST]))) for i in used[:SAMPLE]}
    valued = [i for i in kinds if _VALUES & {*kinds[i].values()} and not _NOTE.match(rows[i][0])]
    if not valued:
        raise sheet.error("no numbers were found in cells parted by commas, semicolons or tabs")
    # First, what a record looks like: the columns in which most rows have a number or a date.
    latest = valued[len(valued) // 3 :]  # clear of any numbers in the title
    tally = Counter(cell for i in latest for cell in kinds[i].items() if cell[1] in _VALUES)
    typical = {j: kind for (j, kind), count in tally.items() if count >= max(tally.values()) / 2}
    alike = [i for i in valued if kinds[i].items() & typical.items()]
    texts = {i: [kinds[i].get(j) == "text" for j in typical] for i in kinds}
    records = [i for i in alike if not any(texts[i])] or alike

    def is_header(i: int) -> bool:
        """Whether a row has words where a record has values."""
        comment = _NOTE.match(rows[i][0]) and (len(typical) == 1 or ":" in rows[i][0])
        worded = sum(texts[i]) >= len(typical) / 2 and (texts[i][-1] or sum(texts[i]) > 1)
        return worded and not comment and not kinds[i].items() & typical.items()

    def merit(i: int) -> tuple[bool, int]:
        """Whether a row holds a name that the user gave, and how many short, familiar headings."""
        keys = [words(cell) for cell in rows[i] if not cell.rstrip().endswith(":")]
        known = [k for k in keys if k.count(" ") < 3 and (AMOUNT.search(k) or TIME.search(k))]
        return bool(hints & {words(cell) for cell in rows[i]}), len(known)

    # Second, the best of the rows of words above the first record.
    above = [i for i in kinds if i < records[0] and (is_header(i) or merit(i)[0])]
    metadata = above and any(above[-1] < i < records[0] and i not in alike for i in valued)
    if metadata or sheet.unit == "column":
        above = [i for i in above if merit(i)[0]] or above[:1]  # metadata start with the name
    # A row that is set apart from the later ones is a title.
    while len(above) > 1 and above[-1] - above[0] >= len(above) and not merit(above[0])[0]:
        above.pop(0)
    header = max(reversed(above), key=merit, default=None)
    for i in kinds:  # a title such as "Year, 2024" can pass for a record
        near_top = records[0] < i < records[min(3, len(records) - 1)] and is_header(i)
        if near_top and merit(i) > ((False, 0) if header is None else merit(header)):
            header = i
    numbered = rows[0] == ("", "0") or (
        alike[0] < records[0] and TIME.match(words(rows[alike[0]][0]))
    )
    if header is None and numbered:  # as in "date,3M", or an unnamed Series from pandas
        header = alike[0]
    return header, alike[0] if header is None else header + 1


class Table:
    """The columns of a sheet and the rows under them; ``hints`` are names the user expects."""

    def __init__(self, sheet: Sheet, hints: Sequence[object]) -> None:
        self.sheet, rows = sheet, sheet.rows
        used = [i for i, row in enumerate(rows) if "".join(row).strip()]
        if not used:
            raise sheet.error("the table is empty; save or download it again")
        header, first = _header(sheet, used, {words(h) for h in hints if isinstance(h, str)})
        heading = () if header is None else rows[header]
        self.body = [i for i in used if i >= first and rows[i] != heading]
        sample = [rows[i] for i in self.body[:SAMPLE] if _VALUES & {*map(_kind, rows[i][:_WIDEST])}]
        self.sample = [row for row in sample if not _NOTE.match(row[0])] or sample
        if not sample:
            raise sheet.error("there are no records under the header; check the file")
        self.width = Counter(map(len, self.sample)).most_common(1)[0][0]
        if header is None and not sheet.separator:
            self.width = max(map(len, self.sample))
        self.columns = Columns(sheet, heading, self.sample, self.width)

    def records(self, value: int, date: int | None, skip: bool) -> Records:
        """The body without its notes and totals, given the columns of the value and the date."""
        rows, body = self.sheet.rows, Records(self.sheet, self.body, skip)
        # Only rows that lack a value or a date, or begin like a note, are judged one by one.
        complete, dated = are_numbers(body.cells(value)), np.zeros(len(self.body), dtype=bool)
        if date is None:
            garbled = dated
            codes, texts = patterns(body.cells(0))
            doubtful = np.array([bool(_NOTE.match(t) or TOTAL.match(t)) for t in texts])[codes]
            doubtful[-_FOOT:] = True
        else:
            codes, texts = distinct(body.cells(date))
            dated = np.array([could_be_date(text, 3) for text in texts])[codes]
            garbled = ~dated & np.array([any(map(str.isdigit, text)) for text in texts])[codes]
            complete, doubtful = complete & dated, np.array(body.cells(0), "U1") == "#"
        ends = np.array(self.body)[complete if complete.any() else slice(None)][[0, -1]]
        totals = np.zeros_like(dated)
        for k in np.flatnonzero(~complete | doubtful):
            i = self.body[k]
            if _NOTE.match(rows[i][0]) or (date == 0 and rows[i][0].strip()[:1] == "#"):
                body.kept[k] = False
            elif not dated[k]:
                labelled = any(map(TOTAL.match, rows[i]))
                totals[k] = labelled and (date is not None or self._is_total(i, value))
                body.kept[k] = totals[k] or not self._is_aside(i, value, date, *ends)
        body.leave_out(totals, "total row(s)")
        if len(self.columns.names) == 1 and (gaps := np.diff(self.body)[body.kept[1:]] - 1).any():
            self.sheet.remarks.append(f"left out {gaps.sum()} empty row(s) among the values")
        if self.sheet.separator and self.sheet.unit == "line":
            self._check_lengths(body, garbled)
        return body.only(body.kept)

    def _is_total(self, i: int, value: int) -> bool:
        """Whether a label such as "Total" in an undated row is not just a name or a category."""
        labels = [cell for j, cell in enumerate(self.sheet.rows[i]) if j != value and cell.strip()]
        if not labels or not all(map(is_number, labels[1:])):
            return False
        # A label that a quarter of the rows bear, and more than two, is a kind of loss.
        category = sum(labels[0] in row for row in self.sample) >= len(self.sample) / 4 > 2
        bare = r"(.* )?(sub ?)?totals?( \d+)*|sum|summe|gesamt|average|mean"
        return not category and (i in self.body[-3:] or bool(re.fullmatch(bare, words(labels[0]))))

    def _is_aside(self, i: int, value: int, date: int | None, first: int, last: int) -> bool:
        """Whether a row without a date is metadata, units, a section title or a footnote.

        ``first`` and ``last`` are the outermost complete records. Above them we expect metadata or
        units, between them only a title, and below them notes. Any other row is a faulty record.
        """
        row = self.sheet.rows[i]
        label, amount, when = ("".join(row[j : j + 1]).strip() for j in (0, value, date or 0))
        worded = bool(re.search(r"[^\W\d]{2}|^[-=_*]{3}", label)) and not is_missing(label)
        marked = worded and bool(re.match(r"[*(†#]|\D+:", label))
        title = date is not None and not re.search(r"\d", when) and not is_missing(when)
        if i < first and title:
            if is_number(amount):
                self.sheet.remarks.append(f"left out {self.sheet.place(i)} as metadata")
            return True
        if is_number(amount):
            return marked and i > last and 0 in (date, value)
        if i < first:
            in_brackets = re.fullmatch(r"[(\[].+[)\]]", amount) and not is_missing(amount)
            units = in_brackets or (date is not None and is_missing(label))
            return bool(units) and not _VALUES & {*map(_kind, row)}
        if i <= last or (amount and is_missing(amount)):
            return title and _filled(row) == 1
        set_apart = not "".join(self.sheet.rows[last + 1]).strip()
        # A lone cell of several words is a note. Among the amounts, "about 7 million" is not.
        sentence = len(label.split()) >= (3 if value else 5) and _filled(row) == 1
        numbered = len(label) < 3 and " " in "".join(row[1:2])
        return (worded or numbered) and (date == 0 or set_apart or marked or sentence)

    def _check_lengths(self, body: Records, garbled: Any) -> None:
        """Reject the rows whose cells have shifted. ``garbled`` marks those with a broken date."""
        rows, width = self.sheet.rows, len(self.columns.names)
        lengths = np.array([len(rows[i]) for i in self.body])
        # If the last column is always filled, a stray separator pushes it over the edge, where it
        # is seen. Otherwise even an empty cell too many may mean that the amounts have moved.
        full = all(_filled(row) >= width for row in self.sample if len(row) == self.width)
        long, short = lengths > width, body.kept & (lengths < min(width, self.width))
        long[long] = [_filled(rows[self.body[k]]) > width for k in np.flatnonzero(long)]
        long |= (lengths > max(width, self.width)) & (not full)
        short &= not self.columns.periods()
        last = np.array(self.body) == len(rows) - 1
        body.reject(short & last, "the file ends in the middle of this row")
        remedy = f"check its separators, and quote any cell that contains {self.sheet.separator!r}"
        body.reject(
            long | (short & garbled),
            lambda k: f"the row has {lengths[k]} cells where {width} are expected; {remedy}",
        )
        if (short := short & body.kept).any():
            where = (
                f"{short.sum()} short row(s), from {self.sheet.place(self.body[short.argmax()])}"
            )
            self.sheet.remarks.append(f"took the last cells to be empty in {where}")
