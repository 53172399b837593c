"""Where the table lies in a sheet: its header, its columns, and the rows that are records."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .amounts import are_numbers, is_missing, is_number
from .cells import SAMPLE, Row, Sheet, is_value
from .dates import distinct, is_date, is_serial, month_number

_AMOUNT = re.compile(
    r"\b(loss|losses|costs?|amounts?|damages?|claims?|paid|incurred|severity|values?|index|level"
    r"|price|cpi|ppi|schaden|betrag|montant|importe)\b"
)
_TIME = re.compile(r"\b(dates?|datum|fecha|time|day|month|period|quarter|year|yr|jahr|annee)\b")
_LABEL = re.compile(  # numbers that are neither amounts nor levels
    r"^(|unnamed 0|row|rownames|n|deaths|fatalities|injuries|lat|latitude|lon|longitude)$"
    r"|\b(id|no|nr|number|code|codes|count|zip|ref)$"
)
_YEAR = re.compile(r"\s*\d{4}([.,]0+)?\s*")
_START = re.compile(r"^date$|\b(begin|start|loss|event|occurrence|accident|observation)\b")
_NOTE = re.compile(
    r"\s*(#+(\s+(?![\s\d])|$)|//|```|(data )?(sources?|(foot)?notes?|quelle)\s*:)", re.I
)
_TOTAL = re.compile(
    r"\s*((grand |sub-? ?)?totals?|sum|summe|gesamt|average|mean)\b|.*\btotal\s*$", re.I
)


def words(name: str) -> str:
    """A column name without its case and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def _spaced(name: str) -> str:
    return words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def _cell(row: Row, j: int) -> str:
    return row[j] if j < len(row) else ""


def _kind(cell: str) -> str:
    if is_number(cell):
        return "number"
    return "date" if is_date(cell) else "missing" if is_missing(cell) else "text"


def _filled(row: Row) -> int:
    return max((j + 1 for j, cell in enumerate(row) if cell.strip()), default=0)


class Table:
    """The header of a sheet and the rows under it; ``hints`` are names the user expects in it."""

    def __init__(self, sheet: Sheet, hints: Sequence[Any]) -> None:
        self.sheet, rows = sheet, sheet.rows
        used = [i for i, row in enumerate(rows) if "".join(row).strip()]
        if not used:
            raise sheet.error("the file is empty; save or download it again")
        kinds = {i: [_kind(cell) for cell in rows[i][:200]] for i in used[:SAMPLE]}
        header, first = self._find_header(kinds, {words(h) for h in hints if isinstance(h, str)})
        #: The rows under the header that are not blank.
        self.body = [i for i in used if i >= first and (header is None or rows[i] != rows[header])]
        sample = [rows[i] for i in self.body[:SAMPLE] if any(map(is_value, rows[i][:200]))]
        self.sample = [row for row in sample if not _NOTE.match(row[0])] or sample
        self.width = Counter(map(len, self.sample)).most_common(1)[0][0]
        self.named = header is not None
        if header is None:
            self.width = self.width if sheet.separator else max(map(len, self.sample))
            self.names = [""] * self.width
        else:
            self.names = [" ".join(name.split()) for name in rows[header]]
            self.names[0] = self.names[0].lstrip("# ")
            if (
                self.width == len(self.names) + 1
                and self._counts_rows(0)
                and _filled(sample[0]) == self.width
            ):
                self.names.insert(0, "")  # R leaves its row numbers without a heading
        self.keys = [_spaced(name) for name in self.names]

    def _find_header(self, kinds: dict[int, list[str]], hints: set[str]) -> tuple[int | None, int]:
        """The row of the header, if there is one, and the first row of the body."""
        rows = self.sheet.rows
        if rows[0] == ("", "0"):  # pandas heads an unnamed Series so
            return 0, 1
        valued = [i for i, k in kinds.items() if {"number", "date"} & {*k}]
        valued = [i for i in valued if not _NOTE.match(rows[i][0])]
        if not valued:
            raise self.sheet.error(
                "no numbers were found; the file needs a column of plain amounts or levels, "
                "parted from other columns by commas, semicolons or tabs"
            )
        latest = valued[len(valued) // 3 :]  # clear of any numbers in the title
        tally = Counter(
            (j, k) for i in latest for j, k in enumerate(kinds[i]) if k in ("number", "date")
        )
        typical = {j: k for (j, k), count in tally.items() if count >= max(tally.values()) / 2}

        def found(i: int) -> dict[int, str]:
            return {j: kinds[i][j] if j < len(kinds[i]) else "missing" for j in typical}

        def is_record(i: int) -> bool:
            return "text" not in found(i).values() and bool(found(i).items() & typical.items())

        def is_header(i: int) -> bool:
            cells = list(found(i).values())
            if _NOTE.match(rows[i][0]) and (len(cells) == 1 or ":" in rows[i][0]):
                return False
            return (
                "text" in cells
                and cells.count("text") >= len(cells) / 2
                and not (found(i).items() & typical.items())
                and (cells[-1] == "text" or cells.count("text") > 1)
            )

        def merit(i: int) -> tuple[bool, int]:
            keys = [_spaced(cell) for cell in rows[i] if not cell.rstrip().endswith(":")]
            known = [k for k in keys if k.count(" ") < 3 and (_AMOUNT.search(k) or _TIME.search(k))]
            return bool(hints & {words(cell) for cell in rows[i]}), len(known)

        records = [i for i in valued if is_record(i)] or valued
        above = [i for i in kinds if i < records[0] and is_header(i)]
        # Of several lines of words, an earlier one is the header only if it reads more like one;
        # what follows it is then a faulty record, to be reported rather than skipped.
        while len(above) > 1 and above[-1] - above[0] >= len(above):
            above.pop(0)
        header = max(reversed(above), key=merit, default=None)
        for i in kinds:  # a title such as "Year, 2024" can pass for a record
            near_top = records[0] < i < records[min(3, len(records) - 1)] and is_header(i)
            if near_top and merit(i) > ((False, 0) if header is None else merit(header)):
                header = i
        if header is not None:
            return header, header + 1
        return None, next((i for i in valued if found(i).items() & typical.items()), valued[0])

    def _known(self, j: int) -> list[str]:
        return [row[j] for row in self.sample if j < len(row) and not is_missing(row[j])]

    def _mostly(self, test: Any, j: int, share: float = 0.5) -> bool:
        cells = self._known(j)
        return bool(cells) and sum(1 for cell in cells if test(cell)) >= share * len(cells)

    def _counts_rows(self, j: int) -> bool:
        cells = [cell.strip() for cell in self._known(j)[:20]]
        return len(cells) > 1 and any(
            cells == [str(i + k) for i in range(len(cells))] for k in (0, 1)
        )

    def _choices(self, columns: Sequence[int]) -> str:
        return ", ".join(repr(self.names[j] or j) for j in columns)

    def find(self, option: str, wanted: Any) -> int:
        """The column with this name, in any letter case, or at this position from 0."""
        everything = range(len(self.names))
        if isinstance(wanted, str):
            matches = [j for j in everything if self.names[j] == wanted]
            loose = words(wanted).replace(" ", "")
            matches = matches or [
                j for j in everything if words(self.names[j]).replace(" ", "") == loose
            ]
        else:
            matches = [j for j in everything if j == wanted and not isinstance(wanted, bool)]
        if len(matches) > 1:
            raise self.sheet.error(
                f"several columns are named {wanted!r}; pass {option}= with one of "
                f"the positions {matches}"
            )
        if not matches:
            garbled = "" if "".join(self.names).isascii() else ", or encoding= if these are garbled"
            raise self.sheet.error(
                f"there is no column {wanted!r}; pass {option}= with one of "
                f"{self._choices(everything)}{garbled}"
            )
        return matches[0]

    def month_columns(self) -> dict[int, int]:
        """In a table with a row for each year, the month that each column holds."""
        months = {j: month for j, name in enumerate(self.names) if (month := month_number(name))}
        return months if len(months) >= 4 else {}

    def _holds_dates(self, j: int) -> bool:
        key = self.keys[j]
        if re.search(r"\b(date|datum)\b", key) and not re.search(r"\bto date", key):
            return bool(self._known(j))
        if not self._mostly(is_number, j):
            return self._mostly(is_date, j)
        if _TIME.search(key) and not (_AMOUNT.search(key) and not re.search("(year|month)$", key)):
            return self._mostly(lambda cell: is_date(cell) or is_serial(cell), j)
        if _AMOUNT.search(key) or (key and _LABEL.search(key)) or len(self.names) == 1:
            return False
        calendar = r"(1[89]|20)\d\d\d{4}" if key or j else r"(1[89]|20)\d\d(\d\d){0,2}"
        return self._mostly(lambda c: re.fullmatch(calendar, c.strip()) and is_date(c), j, 0.9)

    def date_columns(self, wanted: Any, taken: int | None) -> list[int]:
        """The column of dates, or those of the year, month and day; none if there are no dates."""
        if wanted is False:
            return []
        if wanted is None:
            found = [j for j in range(len(self.names)) if j != taken and self._holds_dates(j)]
        else:
            found = [self.find("date_column", wanted)]
        years = [j for j in found if self._mostly(_YEAR.fullmatch, j, 0.9)]
        found = [j for j in found if j not in years] or years
        found = [j for j in found if not re.search(r"\b(end|realtime)\b", self.keys[j])] or found
        found = [j for j in found if _START.search(self.keys[j])] or found
        if len(found) > 1:
            raise self.sheet.error(
                f"several columns hold dates; pass date_column= with one of {self._choices(found)}"
            )
        if found and found[0] in years:
            for part in ("month|period|quarter|monat", "day|tag"):
                more = [j for j, key in enumerate(self.keys) if re.fullmatch(part, key)]
                if not more:
                    break
                found.append(more[0])
        return found

    def value_column(self, dates: Sequence[int]) -> int:
        """The one column that holds the amounts or levels."""
        free = [j for j in range(len(self.names)) if j not in dates]
        numeric = [j for j in free if self._mostly(is_number, j, 0.2)]
        if self.named:
            # A column that is plainly named as the amounts stays in, whatever it holds.
            free = [j for j in free if j in numeric or _AMOUNT.fullmatch(self.keys[j])]
            free = [j for j in free if not (self._holds_dates(j) or _TIME.fullmatch(self.keys[j]))]
            free = [j for j in free if not _LABEL.search(self.keys[j]) or (j and not self.keys[j])]
        else:
            free = numeric
        if len(free) > 1 and free[0] == 0 and self._counts_rows(0) and self.named:
            free = free[1:]
        named = [j for j in free if _AMOUNT.search(self.keys[j])]
        if len(free) > 1 and len(named) == 1 and all(self.names[j] for j in free):
            others = self._choices([j for j in free if j not in named])
            self.sheet.remarks.append(f"read {self._choices(named)}, not {others}; column= chooses")
            return named[0]
        if len(free) == 1:
            return free[0]
        problem = "several columns hold numbers" if free else "no column holds the values"
        choices = self._choices(free or range(len(self.names)))
        lone = not self.named and self.width == 2 and self.sheet.separator == ","
        hint = ", or decimal= if each line is one number" if lone else ""
        raise self.sheet.error(f"{problem}; pass column= with one of {choices}{hint}")

    def column(self, j: int, rows: Sequence[int]) -> list[str]:
        """The cells of one column in some rows."""
        return [row[j] if j < len(row) else "" for row in map(self.sheet.rows.__getitem__, rows)]

    def records(self, value: int, date: int | None) -> list[int]:
        """The body without its notes and totals. Raises if a record's cells are out of line."""
        rows, body = self.sheet.rows, self.body
        numeric = dated = np.array(are_numbers(self.column(value, body)))
        if date is not None:
            codes, texts = distinct(self.column(date, body))
            dated = np.array([is_date(text) or is_serial(text, 3) for text in texts])[codes]
            doubtful = ~(numeric & dated) | [rows[i][0][:1] == "#" for i in body]
        else:
            flagged = [bool(_NOTE.match(rows[i][0]) or _TOTAL.match(rows[i][0])) for i in body]
            doubtful = ~numeric | flagged
            doubtful[-5:] = True
        last = body[max(np.flatnonzero(numeric & dated), default=len(body) - 1)]
        skipped, totals = set(), []
        for k in np.flatnonzero(doubtful):
            i, has_date = body[k], date is not None and dated[k]
            labelled = any(_TOTAL.match(cell) for cell in rows[i])
            if _NOTE.match(rows[i][0]):
                skipped.add(i)
            elif labelled and not has_date and (date is not None or self._is_total(i, value)):
                skipped.add(i)
                totals.append(i)
            elif not has_date and self._is_remark(i, value, date, last):
                skipped.add(i)
        if totals:
            self.sheet.remarks.append(
                f"left out {len(totals)} total row(s), the first at {self.sheet.place(totals[0])}"
            )
        kept = [i for i in body if i not in skipped]
        if not kept:
            raise self.sheet.error("there are no records under the header; check the file")
        if self.sheet.separator:
            self._check_lengths(kept)
        blanks = kept[-1] - kept[0] + 1 - len(body[body.index(kept[0]) : body.index(kept[-1]) + 1])
        if len(self.names) == 1 and blanks:
            self.sheet.remarks.append(f"left out {blanks} empty row(s) among the values")
        return kept

    def _is_total(self, i: int, value: int) -> bool:
        """Whether a label such as "Total" in an undated row is not just a name or a category."""
        labels = [cell for j, cell in enumerate(self.sheet.rows[i]) if j != value and cell.strip()]
        if not labels or len(labels) > 1 and not all(map(is_number, labels[1:])):
            return False
        bare = r"(.* )?(sub ?)?totals?( \d+)*|sum|summe|gesamt|average|mean"
        j = self.sheet.rows[i].index(labels[0])
        category = self._mostly(lambda c: c == labels[0], j, 0.25) and len(self.sample) > 8
        return not category and (i in self.body[-3:] or bool(re.fullmatch(bare, words(labels[0]))))

    def _is_remark(self, i: int, value: int, date: int | None, last: int) -> bool:
        """Whether a row without a date is a footnote, a section title or a line of units."""
        row = self.sheet.rows[i]
        first, amount = row[0].strip(), _cell(row, value).strip()
        if first.startswith("#") and date == 0:
            return True
        if i == self.body[0] and self.named and not any(map(is_value, row)):
            in_brackets = re.fullmatch(r"[(\[].+[)\]]", amount) and not is_missing(amount)
            if in_brackets or (date is not None and is_missing(first)):
                return True
        if is_missing(first) or not re.search(r"[^\W\d]{2}|^[-=_*]{3}", first):
            return False
        marked = bool(re.match(r"[*(†#]|\D+:", first))
        if is_number(amount) or (value == 0 and re.search(r"\d", first) and marked):
            return marked and i > last and 0 in (date, value)
        if date == 0 and _filled(row) == 1 and (i > last or not re.search(r"\d", first)):
            return True
        if i <= last or (amount and is_missing(amount)):
            return False
        set_apart = not "".join(self.sheet.rows[last + 1]).strip()
        sentence = len(first.split()) >= (3 if value else 5) and (_filled(row) == 1 or date == 0)
        return set_apart or marked or sentence

    def _check_lengths(self, kept: list[int]) -> None:
        rows, width = self.sheet.rows, len(self.names)
        # If the last column is always filled, a stray separator pushes it over the edge, where it
        # is seen. Otherwise even an empty cell too many may mean that the amounts have moved.
        full = all(_cell(row, width - 1).strip() for row in self.sample if len(row) == self.width)
        short = []
        for i in kept:
            row = rows[i]
            if len(row) > width and (_filled(row) > width or (len(row) > self.width and not full)):
                raise self.sheet.error(
                    f"the row has {len(row)} cells where {width} are expected; put quotation "
                    f"marks around any cell that contains {self.sheet.separator!r}",
                    i,
                )
            if len(row) < min(width, self.width):
                short.append(i)
        if short and not self.month_columns():
            if short == [len(rows) - 1]:
                raise self.sheet.error(
                    "the file ends in the middle of this row; download it again, or delete the row",
                    short[0],
                )
            self.sheet.remarks.append(
                f"took the last cells to be empty in {len(short)} short row(s), the first at "
                f"{self.sheet.place(short[0])}"
            )
