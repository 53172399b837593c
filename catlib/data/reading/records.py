"""Which rows under the header are records.

A row with part of a record is a fault, to be reported. A row with none of it is an aside, and its
place says which kinds to expect: metadata or units above the records, a section's title between
them, and footnotes below.
"""

import re
from typing import Any

import numpy as np

from .amounts import are_numbers, is_missing, is_number, patterns
from .columns import periods_across
from .dates import could_be_date, distinct
from .headings import words
from .sheet import Row, cell_at
from .spelling import is_date
from .table import Table

_NOTE = re.compile(
    r"(?i)\s*(#+(\s+(?![\s\d])|$)|//|```|(data )?(sources?|(foot)?notes?|quelle)\s*:)"
)
TOTAL = re.compile(
    r"(?i)\s*((grand |sub-? ?)?totals?|sum|summe|gesamt|average|mean)\b|.*\btotal\s*$"
)
#: A label that says "total" and nothing else, unlike "Total Wine".
_BARE_TOTAL = re.compile(r"(.* )?(sub ?)?totals?( \d+)*|sum|summe|gesamt|average|mean")
#: Totals and footnotes that look like records are sought in this many rows at the end.
_FOOT = 5
#: One amount can equal the sum of this many others, or fewer, by chance.
FEWEST_TERMS = 3


def is_note(row: Row) -> bool:
    """Whether a row begins like a comment or a footnote."""
    return bool(_NOTE.match(row[0]))


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date."""
    return is_number(cell) or is_date(cell)


def _filled(row: Row) -> int:
    """The length of a row without its empty end."""
    return max((j + 1 for j, cell in enumerate(row) if cell.strip()), default=0)


def only_records(table: Table, value: int, date: int | None) -> Table:
    """The table without its asides and totals, given the columns of the value and the date."""
    complete = are_numbers(table.cells(value))
    dated = garbled = np.zeros_like(complete)
    if date is None:
        codes, texts = patterns(table.cells(0))
        doubtful = np.array([bool(_NOTE.match(text) or TOTAL.match(text)) for text in texts])[codes]
        doubtful[-_FOOT:] = True
    else:
        codes, texts = distinct(table.cells(date))
        dated = np.array([could_be_date(text, digits=3) for text in texts])[codes]
        garbled = ~dated & np.array([any(map(str.isdigit, text)) for text in texts])[codes]
        complete &= dated
        doubtful = np.array(table.cells(0), "U1") == "#"
    first = complete.argmax()
    last = complete.size - 1 - complete[::-1].argmax()

    # Only rows that lack a value or a date, or begin like a note, are judged one by one.
    totals = np.zeros_like(complete)
    for k in np.flatnonzero(~complete | doubtful).tolist():
        row = table.sheet.rows[table.rows[k]]
        if is_note(row) or (date == 0 and row[0].lstrip().startswith("#")):
            table.kept[k] = False
        elif dated[k]:
            continue
        elif any(map(TOTAL.match, row)) and (date is not None or _is_total(table, k, row, value)):
            totals[k] = True
        elif k < first:
            table.kept[k] = not _is_metadata(row, value, date)
            if not table.kept[k] and is_number(cell_at(row, value)):
                table.note(f"left out {table.place(k)} as metadata")
        elif k > last:
            after_records = table.sheet.rows[table.rows[last] + 1]
            table.kept[k] = not _is_footnote(row, value, date, set_apart=not _filled(after_records))
        else:
            table.kept[k] = not (_has_words_for_date(row, date) and _filled(row) == 1)
    table.leave_out(totals, "total row(s)")

    if len(table.all) == 1:
        gaps = np.diff(table.rows)[table.kept[1:]] - 1
        if gaps.any():
            table.note(f"left out {gaps.sum()} empty row(s) among the values")
    if table.sheet.separator and table.sheet.unit == "line":
        _check_lengths(table, garbled)
    return table.only(table.kept)


def _is_total(table: Table, k: int, row: Row, value: int) -> bool:
    """Whether a label such as "Total" in an undated row is not just a name or a category."""
    others = [cell for j, cell in enumerate(row) if j != value and cell.strip()]
    if not others or not all(map(is_number, others[1:])):
        return False
    label = others[0]
    # A label that a quarter of the rows bear, and more than two, is a kind of loss.
    if sum(label in record for record in table.sample) >= len(table.sample) / 4 > 2:
        return False
    near_end = k >= len(table.rows) - 3
    return near_end or bool(_BARE_TOTAL.fullmatch(words(label)))


def _has_words_for_date(row: Row, date: int | None) -> bool:
    if date is None:
        return False
    cell = cell_at(row, date)
    return not (re.search(r"\d", cell) or is_missing(cell))


def _is_metadata(row: Row, value: int, date: int | None) -> bool:
    """Whether an undated row above the records describes them, or gives their units."""
    if _has_words_for_date(row, date):
        return True
    if any(map(is_value, row)):
        return False
    amount = cell_at(row, value)
    if re.fullmatch(r"[(\[].+[)\]]", amount) and not is_missing(amount):
        return True
    return date is not None and is_missing(row[0])


def _is_footnote(row: Row, value: int, date: int | None, set_apart: bool) -> bool:
    """Whether an undated row below the records is a note, perhaps ``set_apart`` by a gap."""
    label = row[0].strip()
    amount = cell_at(row, value)
    worded = re.search(r"[^\W\d]{2}|^[-=_*]{3}", label) and not is_missing(label)
    marked = worded and re.match(r"[*(†#]|\D+:", label)
    if is_number(amount):
        return bool(marked) and 0 in (date, value)
    if amount and is_missing(amount):
        return False
    numbered = len(label) < 3 and " " in "".join(row[1:2])
    # A lone cell of several words is a note. Among the amounts, "about 7 million" is not.
    fewest_words = 3 if value else 5
    sentence = _filled(row) == 1 and len(label.split()) >= fewest_words
    return bool((worded or numbered) and (date == 0 or set_apart or marked or sentence))


def _check_lengths(table: Table, garbled: Any) -> None:
    """Reject the rows whose cells have shifted. ``garbled`` marks those with a broken date."""
    sheet = table.sheet
    width = len(table.all)
    lengths = np.array([len(sheet.rows[i]) for i in table.rows])
    long = lengths > width
    long[long] = [_filled(sheet.rows[i]) > width for i in table.only(long).rows]
    # If the last column is always filled, a stray separator pushes it over the edge, where it is
    # seen. Otherwise even an empty cell too many may mean that the amounts have moved.
    if any(_filled(row) < width for row in table.sample if len(row) == table.width):
        long |= lengths > max(width, table.width)
    short = lengths < min(width, table.width)
    if periods_across(table):  # the months still to come may be left off
        short[:] = False
    at_end = np.array(table.rows) == len(sheet.rows) - 1
    table.reject(short & at_end, "the file ends in the middle of this row")
    table.reject(
        long | (short & garbled),
        lambda k: (
            f"the row has {lengths[k]} cells where {width} are expected; "
            f"check its separators, and quote any cell that contains {sheet.separator!r}"
        ),
    )
    short &= table.kept
    if short.any():
        table.note(
            f"took the last cells to be empty in {short.sum()} short row(s), "
            f"from {table.place(short.argmax())}"
        )


def equal_to_rest(table: Table, values: Any, tolerance: float) -> Any:
    """Whether each value is the sum of two or more others, to a relative tolerance."""
    rest = values[table.kept].sum() - values
    return table.kept & (abs(values - rest) < tolerance * rest) & (table.kept.sum() > 2)


def leave_out_sum(table: Table, k: int) -> None:
    """Drop a row of sums."""
    table.kept[k] = False
    table.note(f"left out {table.place(k)}, the sum of the rest")
