"""Which column holds the dates and which the values, judged by headings and a sample of rows."""

import re
from collections.abc import Callable
from typing import Any

from .amounts import is_number
from .dates import RUN_ON, could_be_date
from .headings import AMOUNT, LABEL, NOT_LOSS, PART_OF_YEAR, TIME
from .sheet import Places
from .spelling import YEAR, is_date, part_of_year
from .table import Table

#: The shares of a column's cells that must pass a test. A weaker sign needs a larger share.
_SOME = 0.2
_MOST = 0.75
_NEARLY_ALL = 0.9
#: Two-digit years in this range lie too far from 2001 to 2009 to be in one record with them.
_DISTANT_YEARS = range(30, 70)
#: H1-23 or T2 is a period under a heading of time, and elsewhere more likely a code.
_CODE = re.compile(r"(?i)\d?[hstk]\W?\d")
_WHOLE_YEAR = re.compile(r"(\d\d?|\d{4})([.,]0+)?")
_START = re.compile(r"^date$|\b(begin|start|loss|event|occurrence|accident|observation)\b")
_END = re.compile(r"\b(end|realtime|update)")

Test = Callable[[Any], Any]


def _mostly(test: Test, cells: list[str], share: float = 0.5) -> bool:
    """Whether there are cells, and at least this share of them pass a test."""
    return len(list(filter(test, cells))) >= share * len(cells) > 0


def _prefer(found: Places, test: Test) -> Places:
    """Those of the columns that pass a test, or all of them if none does."""
    return list(filter(test, found)) or found


def _varying(table: Table, found: Places) -> Places:
    """Those of the columns that hold more than one value."""
    return [j for j in found if len(set(table.known[j])) > 1]


def tell_rivals(table: Table, option: str, chosen: Places, rivals: Places) -> None:
    """Warn that other columns could have been meant."""
    if others := sorted({*rivals} - {*chosen}):
        table.note(f"read {table.listed(chosen)}, not {table.listed(others)}; {option}= chooses")


def periods_across(table: Table) -> dict[int, int]:
    """In a table with a row for each year, the months in the period that each column holds."""
    lengths = {j: part_of_year(name) for j, name in enumerate(table.names) if part_of_year(name)}
    # Four such headings are no accident, and nor are two halves.
    return lengths if len(lengths) >= 4 or sum(lengths.values()) == 12 else {}


def not_losses(table: Table) -> Places:
    """The columns that are never taken for losses unless the user names them."""
    barred = table.matching(NOT_LOSS)
    named_as_amounts = AMOUNT.search(table.keys[0]) and table.keys[0] != "index"
    if table.numbered and len(table.all) > 1 and not named_as_amounts:
        barred.append(0)
    return barred


def value_column(table: Table, taken: Places) -> int:
    """The one column that holds the amounts or levels."""
    free = [j for j in table.all if j not in taken and not _is_label(table, j)]
    named = [j for j in free if AMOUNT.search(table.keys[j])]
    # A column that is plainly named as the amounts stays in, whatever it holds.
    numeric = [
        j
        for j in free
        if _mostly(is_number, table.known[j], _SOME) or AMOUNT.fullmatch(table.keys[j])
    ]
    if table.numbered:
        numeric = _prefer(numeric, lambda j: j != 0)
    found = [j for j in numeric if j in named]
    found = _varying(table, found) or found
    if len(found) != 1 or not all(table.names[j] for j in numeric):
        found = numeric
    if len(found) != 1:
        problem = "several columns hold numbers" if found else "no column holds the values"
        choices = table.listed(found or table.all)
        if table.names == ["", ""] and table.sheet.separator == ",":
            choices += ", or decimal= if each line is one number"
        raise table.error(f"{problem}; pass column= with one of {choices}")
    # A column of amounts that we could not read, such as "5 lakh", may be the one meant.
    unread = [j for j in named if _mostly(re.compile(r"\D{0,4}\d").match, table.known[j], _SOME)]
    tell_rivals(table, "column", found, numeric + unread)
    return found[0]


def _is_label(table: Table, j: int) -> bool:
    """Whether the header shows that a column dates or names the rows."""
    key = table.keys[j]
    unnamed_index = j == 0 and not key
    return table.has_header and bool(
        unnamed_index or LABEL.search(key) or TIME.fullmatch(key) or _holds_dates(table, j)
    )


def date_columns(table: Table, wanted: Any, taken: int | None, required: bool) -> Places:
    """The column of dates, or those of the year, its period and the day; or none."""
    parts = [j for j in table.all if _mostly(_is_part_of_year, table.known[j], _MOST)]
    if wanted is None:
        found = [j for j in table.all if j != taken and _holds_dates(table, j)]
    else:
        found = [] if wanted is False else [table.find("date_column", wanted)]
    if required and not found:
        # Whatever its heading, the first column will do, or any that has months beside it.
        places = table.all if parts else table.all[:-1][:1]
        found = [j for j in places if j != taken and _mostly(_is_date_or_run_on, table.known[j])]
        if not found:
            raise table.error("no column of dates was found; add one, or pass date_column=")

    # Narrow the choice: a full date before a year, and the start of a loss before its end.
    years = [j for j in found if _mostly(_WHOLE_YEAR.fullmatch, table.known[j], _NEARLY_ALL)]
    found = _prefer(found, lambda j: j not in years)
    found = _prefer(found, lambda j: not _END.search(table.keys[j]))
    rivals = _varying(table, found)
    found = _prefer(found, lambda j: _START.search(table.keys[j]))
    found = _prefer(found, lambda j: j in rivals)
    if len(found) > 1:
        raise table.error(
            f"several columns hold dates; pass date_column= with one of {table.listed(found)}"
        )
    tell_rivals(table, "date_column", found, rivals)

    # A year may have its month or quarter beside it, and then its day.
    parts = table.matching(PART_OF_YEAR) or parts
    if parts and found and found[0] in years:
        months = _prefer(parts, lambda j: table.keys[j].startswith("m"))
        found += months[:1] + table.matching("day|tag")[:1]
    return found


def _is_part_of_year(cell: str) -> bool:
    return part_of_year(cell) > 0 and not _CODE.match(cell)


def _is_date_or_run_on(cell: str) -> Any:
    return is_date(cell) or RUN_ON.fullmatch(cell)


def _holds_dates(table: Table, j: int) -> bool:
    """By its heading, or by its spelling; bare numbers need both."""
    key = table.keys[j]
    cells = table.known[j]
    names_time = TIME.search(key)
    if re.search(r"(?<!\bto )\b(date|datum)\b", key):
        return bool(cells)
    if not _mostly(is_number, cells):
        return _mostly(lambda cell: is_date(cell) and (names_time or not _CODE.match(cell)), cells)
    if re.fullmatch(YEAR, key) and _mostly(re.compile(r"\d\d?$").match, cells, 1):
        return not (_counts_simulated_years(cells) or table.matching("periodweight"))
    names_amount = AMOUNT.search(key)
    if names_time and (not names_amount or key.endswith(("year", "month"))):  # as in "loss year"
        return _mostly(could_be_date, cells)
    if names_amount or LABEL.search(key) or len(table.all) == 1:
        return False
    # Under any other heading only 19800410 will do, or 1980 too in a first column without one.
    calendar = r"(1[89]|20)\d\d\d{4}" if key or j else r"(1[89]|20)\d\d(\d\d){0,2}"
    return _mostly(lambda cell: re.fullmatch(calendar, cell) and is_date(cell), cells, _NEARLY_ALL)


def _counts_simulated_years(cells: list[str]) -> bool:
    """Whether years of one or two digits number those of a simulation, not of the calendar."""
    years = set(map(int, cells))
    # A spreadsheet strips the 0 from 05, but then a record that reaches back has 2000 as 0.
    if 0 in years or min(map(len, cells)) > 1:
        return False
    return "1" in cells or not years.isdisjoint(_DISTANT_YEARS)
