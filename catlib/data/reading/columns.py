"""Which column holds the dates and which the values, judged by headings and a sample of rows."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from .amounts import is_missing, is_number
from .dates import RUN_ON, could_be_date
from .sheet import Row, Sheet
from .spelling import UNITS, YEAR, is_date, part_of_year, plain

AMOUNT = re.compile(
    r"\b(loss|losses|costs?|amounts?|damages?|claims?|paid|incurred|severity|values?|level"
    r"|\w*index|price|cpi|ppi|schaden|betrag|montant|importe|at event|perspvalue)\b"
)
_PART = rf"period[eo]?|(?=\w\w\w|q$)({'|'.join(UNITS.values())})(?<!months)(?<!quarters)"
TIME = re.compile(rf"\b(dates?|datum|fecha|time|zeit|day|{_PART}|{YEAR})\b")
_LABEL = re.compile(  # numbers that are neither amounts nor levels
    r"^(|unnamed 0|row|rownames|n|deaths|fatalities|injuries|lat|latitude|lon|longitude)$"
    r"|\b(id|no|nr|number|code|codes|count|zip|ref)$"
)
#: The uncertainty of an event's loss. This pattern and the next are for ``Columns.matching``.
SPREAD = "sd(loss)?|s(t?d)?dev[ic]?|standarddeviation"
#: Numbers that stand beside a loss and may be in money, but are not that loss.
NOT_LOSS = (
    f"{SPREAD}|(?!.*(loss|damage|claim))(tiv.*|.*(tiv|expos.*|suminsured.*|premium)"
    "|.*(exp|tot|total|insured|insurable|asset|replacement)val.*)"
    "|(max|chanceof)loss|aal|aaiagg|eaiexp|exp(lat|lon)|row(num|number)|rank|sidx|sampletype"
    "|periodweight|hour|minute"
)
#: The shares of a column's cells that must pass a test. A weaker sign needs a larger share.
_SOME, _HALF, _MOST, _NEARLY_ALL = 0.2, 0.5, 0.75, 0.9
#: A first column that counts up for this many rows is a numbering.
_COUNTED = 20
#: Two-digit years in this range lie too far from 2001 to 2009 to be in one record with them.
_DISTANT_YEARS = range(30, 70)
#: H1-23 or T2 is a period under a heading of time, and elsewhere more likely a code.
_CODE = re.compile(r"\d?[hstk]\W?\d", re.I)
_WHOLE_YEAR = re.compile(r"(\d\d?|\d{4})([.,]0+)?")
_START = re.compile(r"^date$|\b(begin|start|loss|event|occurrence|accident|observation)\b")


def words(name: str) -> str:
    """A heading as plain words in lower case."""
    return " ".join(re.findall(r"[^\W_]+", plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def _is_part(cell: str) -> bool:
    """Whether a cell names a part of the year, and could not be a code."""
    return bool(part_of_year(cell)) and not _CODE.match(cell)


def _prefer(found: list[int], test: Callable[[int], Any]) -> list[int]:
    """Those of the columns that pass a test, or all of them if none does."""
    return [j for j in found if test(j)] or found


class Columns:
    """The ``names`` of a table's columns, and their ``keys`` in plain words.

    A column is known by its position ``j``. ``known[j]`` holds its cells in the sample of rows,
    without the missing ones, and ``counter`` is 0 if the first column numbers the rows.
    """

    def __init__(self, sheet: Sheet, header: Row, sample: list[Row], width: int) -> None:
        self.sheet, self.named = sheet, bool(header)
        self.known = [
            [row[j].strip() for row in sample if j < len(row) and not is_missing(row[j])]
            for j in range(max(width, len(header)))
        ]
        self.names = [" ".join(name.split()) for name in header] or [""] * width
        self.names[0] = self.names[0].lstrip("# ")
        top = self.known[0][:_COUNTED]
        counts = len(top) > 1 and top in ([str(i + k) for i in range(len(top))] for k in (0, 1))
        self.counter = 0 if counts and header else None
        if counts and width == len(self.names) + 1 and sample[0][-1].strip():
            self.names.insert(0, "")  # R leaves its row numbers without a heading
        self.keys, self.all = list(map(words, self.names)), list(range(len(self.names)))

    def _mostly(self, test: Callable[[str], Any], j: int, share: float = _HALF) -> bool:
        return sum(1 for cell in self.known[j] if test(cell)) >= share * len(self.known[j]) > 0

    def _varies(self, j: int) -> bool:
        return len({*self.known[j]}) > 1

    def listed(self, columns: Iterable[int]) -> str:
        """Some columns as the user would name them."""
        return ", ".join(repr(self.names[j] or j) for j in columns)

    def matching(self, pattern: str) -> list[int]:
        """The columns whose heading, in lower case and without spaces, fits a pattern."""
        return [j for j in self.all if re.fullmatch(pattern, self.keys[j].replace(" ", ""))]

    def find(self, option: str, wanted: Any) -> int:
        """The column with this name, in any letter case, or at this position from 0."""
        found = [j for j in self.all if wanted in (j, self.names[j]) and type(wanted) is not bool]
        if not found and isinstance(wanted, str):
            found = self.matching(words(wanted).replace(" ", ""))
        if len(found) == 1:
            return found[0]
        problem = "several columns are named" if found else "there is no column"
        garbled = "" if "".join(self.names).isascii() else ", or encoding= if these are garbled"
        choices = f"the positions {found}" if found else self.listed(self.all) + garbled
        raise self.sheet.error(f"{problem} {wanted!r}; pass {option}= with one of {choices}")

    def periods(self) -> dict[int, int]:
        """In a table with a row for each year, the months in the period that each column holds."""
        lengths = {j: n for j in self.all if (n := part_of_year(self.names[j]))}
        # Four such headings are no accident, and nor are two halves.
        return lengths if len(lengths) >= 4 or sum(lengths.values()) == 12 else {}

    def _counts_years(self, j: int) -> bool:
        """Whether years of one or two digits number those of a simulation, not of the calendar."""
        years = {*map(int, self.known[j])}
        # A spreadsheet strips the 0 from 05, but then a record that reaches back has 2000 as 0.
        bare = 0 not in years and any(len(cell) == 1 for cell in self.known[j])
        simulated = "1" in self.known[j] or not years.isdisjoint(_DISTANT_YEARS)
        return (bare and simulated) or bool(self.matching("periodweight"))

    def not_losses(self) -> list[int]:
        """The columns that are never taken for losses unless the user names them."""
        named = AMOUNT.search(self.keys[0]) and self.keys[0] != "index"
        numbering = self.counter == 0 and len(self.all) > 1 and not named
        return self.matching(NOT_LOSS) + ([0] if numbering else [])

    def _holds_dates(self, j: int) -> bool:
        """By its heading, or by its spelling; bare numbers need both."""
        key = self.keys[j]
        if re.search(r"(?<!\bto )\b(date|datum)\b", key):
            return bool(self.known[j])
        if not self._mostly(is_number, j):
            return self._mostly(
                lambda c: is_date(c) and (TIME.search(key) or not _CODE.match(c)), j
            )
        if re.fullmatch(YEAR, key) and self._mostly(re.compile(r"\d\d?$").match, j, 1):
            return not self._counts_years(j)
        if TIME.search(key) and not (AMOUNT.search(key) and not re.search("(year|month)$", key)):
            return self._mostly(could_be_date, j)
        if AMOUNT.search(key) or (key and _LABEL.search(key)) or len(self.names) == 1:
            return False
        # Under any other heading only 19800410 will do, or 1980 too in a first column without one.
        calendar = r"(1[89]|20)\d\d\d{4}" if key or j else r"(1[89]|20)\d\d(\d\d){0,2}"
        return self._mostly(
            lambda cell: re.fullmatch(calendar, cell) and is_date(cell), j, _NEARLY_ALL
        )

    def dates(self, wanted: Any, taken: int | None, required: bool) -> list[int]:
        """The column of dates, or those of the year, its period and the day; or none."""
        found = [j for j in self.all if j != taken and wanted is None and self._holds_dates(j)]
        if wanted is not None and wanted is not False:
            found = [self.find("date_column", wanted)]
        parts = [j for j in self.all if self._mostly(_is_part, j, _MOST)]
        if required and not found:  # whatever its heading: the first column, or years by months
            places = [j for j in (self.all if parts else self.all[:-1][:1]) if j != taken]
            found = [
                j for j in places if self._mostly(lambda c: is_date(c) or RUN_ON.fullmatch(c), j)
            ]
            if not found:
                raise self.sheet.error(
                    "no column of dates was found; add one, or pass date_column="
                )
        years = [j for j in found if self._mostly(_WHOLE_YEAR.fullmatch, j, _NEARLY_ALL)]
        # Narrow the choice: a full date before a year, and the start of a loss before its end.
        found = _prefer(found, lambda j: j not in years)
        rivals = _prefer(found, lambda j: not re.search(r"\b(end|realtime|update)", self.keys[j]))
        found = _prefer(_prefer(rivals, lambda j: _START.search(self.keys[j])), self._varies)
        if len(found) > 1:
            choices = self.listed(found)
            raise self.sheet.error(
                f"several columns hold dates; pass date_column= with one of {choices}"
            )
        self.tell("date_column", found, [j for j in rivals if self._varies(j)])
        if found and found[0] in years:  # its month or quarter, and its day, may stand beside it
            parts = sorted(self.matching(_PART) or parts, key=lambda j: self.keys[j][:1] != "m")
            found += parts[:1] + self.matching("day|tag")[:1] if parts else []
        return found

    def values(self, taken: list[int]) -> int:
        """The one column that holds the amounts or levels."""
        keys, free = self.keys, [j for j in self.all if j not in taken]
        if self.named:
            free = [j for j in free if not (self._holds_dates(j) or TIME.fullmatch(keys[j]))]
            free = [j for j in free if not _LABEL.search(keys[j]) or (j and not keys[j])]
        # A column that is plainly named as the amounts stays in, whatever it holds.
        found = [j for j in free if self._mostly(is_number, j, _SOME) or AMOUNT.fullmatch(keys[j])]
        rivals = found = _prefer(found, lambda j: j != self.counter)
        named = _prefer([j for j in found if AMOUNT.search(keys[j])], self._varies)
        if len(named) == 1 and all(self.names[j] for j in found):
            found = named
        if len(found) != 1:
            problem = "several columns hold numbers" if found else "no column holds the values"
            lone = not self.named and len(self.all) == 2 and self.sheet.separator == ","
            choices = (
                self.listed(found or self.all) + lone * ", or decimal= if each line is one number"
            )
            raise self.sheet.error(f"{problem}; pass column= with one of {choices}")
        # A column of amounts that we could not read, such as "5 lakh", may be the one meant.
        figures = re.compile(r"\D{0,4}\d").match
        unread = [j for j in free if AMOUNT.search(keys[j]) and self._mostly(figures, j, _SOME)]
        self.tell("column", found, rivals + unread)
        return found[0]

    def tell(self, option: str, chosen: list[int], rivals: list[int]) -> None:
        """Warn that other columns could have been meant."""
        if others := self.listed(sorted({*rivals} - {*chosen})):
            self.sheet.remarks.append(
                f"read {self.listed(chosen)}, not {others}; {option}= chooses"
            )
