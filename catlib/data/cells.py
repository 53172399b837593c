"""From a file to rows of text cells, whatever its encoding, separator or name."""

import codecs
import csv
import dataclasses
import datetime
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .amounts import Exact, is_number
from .dates import is_date

MOST_BYTES, MOST_ROWS, MOST_CELLS = 200_000_000, 5_000_000, 30_000_000
SAMPLE = 500  # rows from which the layout is judged

Row = tuple[str, ...]

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "a binary .xls or password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF document",
}
_SAVE = "save the table as CSV or .xlsx"
_TRIM = "keep only the rows and columns that you need"


@dataclasses.dataclass
class Sheet:
    """The rows of a file, and what is needed to point at one of them."""

    name: str
    rows: list[Row]
    #: The line of the file on which each row starts.
    lines: Sequence[int]
    #: Empty for a single column of text, None for a workbook.
    separator: str | None = None
    #: Whether the last line has no line end, as in a download that was cut short.
    open_ended: bool = False
    #: What the user is to be warned of, if the reading succeeds.
    remarks: list[str] = dataclasses.field(default_factory=list)

    def place(self, row: int) -> str:
        """A row as the user's editor numbers it."""
        return f"{'row' if self.separator is None else 'line'} {self.lines[row]}"

    def error(self, message: str, row: int | None = None) -> ValueError:
        """An error that names the file, and the row if there is one."""
        return ValueError(f"{self.name}{'' if row is None else ', ' + self.place(row)}: {message}")


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a date."""
    return is_number(cell) or is_date(cell)


def load(path: Any, sheet: str | int | None, encoding: str | None, decimal: str | None) -> Sheet:
    """Read a file. Its first bytes decide the format, not its name."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, not a {type(path).__name__}")
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"{file}: there is no such file, seen from {Path.cwd()}")
    if not file.is_file():
        kind = "a folder" if file.is_dir() else "not an ordinary file"
        raise ValueError(f"{file}: this is {kind}; give the path of a CSV or .xlsx file")
    _check_size(file, file.stat().st_size, MOST_BYTES, "bytes")
    data = file.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return _workbook(file, data, sheet)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"{file}: this is {kind}; open it and {_SAVE}")
    if sheet is not None:
        raise ValueError(f"{file}: a text file has no sheets; leave out sheet={sheet!r}")
    return _delimited(file, _decode(file, data, encoding), decimal)


def _check_size(file: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{file}: {size:,} {unit} is over the limit of {limit:,}; {_TRIM}")


def _decode(file: Path, data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((e for e, marks in _MARKS.items() if data.startswith(marks)), None)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if encoding is None and abs(even - odd) > min(len(data), 2000) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1250', not {encoding!r}") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"{file}: {error}; pass the right encoding=, or {_SAVE}") from None
        # Code pages agree on digits and separators, so a wrong guess can only garble words.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:  # some databases pad their text cells so
        text = re.sub(r'(?<!\0)\0+(?=[,;|"\t\r\n])', "", text)
    if "\0" in text:
        raise ValueError(f"{file}: this is not a text file; {_SAVE}, or pass encoding=")
    if re.match(r"\s*(<(!doctype|\?xml|html|table|head|meta)|[{\[]\s*[{\[\"])", text, re.I):
        raise ValueError(f"{file}: this is a web page, XML or JSON; open it and {_SAVE}")
    return re.sub(r"\r\r?\n?", "\n", text) if "\r" in text else text


def _delimited(file: Path, text: str, decimal: str | None) -> Sheet:
    _check_size(file, text.count("\n"), MOST_ROWS, "lines")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.I):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _separator(text[:200_000].split("\n")[:SAMPLE], decimal)
    _check_size(file, text.count(separator or "\n"), MOST_CELLS, "cells")
    sheet = Sheet(str(file), [], [], separator, open_ended=not text.endswith("\n"))
    lines = text.split("\n")
    try:
        sheet.rows = list(map(tuple, _split(lines, separator)))
    except csv.Error:
        sheet.rows = []
    sheet.lines = range(1, len(lines) + 1)
    if len(sheet.rows) != len(lines) or lines[-1].count('"') % 2:
        # A quoted cell spans lines. Only strict quoting tells that from one that swallows rows.
        reader, starts, sheet.rows = _split(lines, separator, strict=True), [1], []
        sheet.lines = starts
        try:
            for row in reader:
                sheet.rows.append(tuple(row))
                starts.append(reader.line_num + 1)
        except csv.Error as error:
            problem = f"a quotation mark is not closed, or the file is cut short ({error})"
            raise sheet.error(f"{problem}; correct the line", len(sheet.rows)) from None
    return sheet


def _split(lines: list[str], separator: str, strict: bool = False) -> Any:
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator or "\x1f", skipinitialspace=True, strict=strict)


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator that uncovers the most numbers and dates."""
    lines = [line[:10_000] for line in lines if line.strip()]

    def values(separator: str) -> int:
        return sum(is_value(c) for line in lines for c in next(_split([line], separator)))

    counts = {separator: values(separator) for separator in ("", "\t", ";", "|", ",")}
    best = max(counts, key=counts.__getitem__)
    if counts[best] < len(lines) / 2 and values(" ") > max(2 * counts[best], len(lines) / 2):
        return " "
    whole = [i for i, line in enumerate(lines) if is_number(line)]
    if best != "," or len(whole) < sum(map(is_number, (s.split(",")[0] for s in lines))) * 0.9:
        return best
    # Lines such as 1,234 are one number or two. The header knows, or else their uneven commas.
    if not whole or (whole[0] and "," in lines[whole[0] - 1]):
        return ","
    if all(re.match(r"(19|20)\d\d(\d{4})?,", lines[i]) for i in whole):
        return ","
    return "" if whole[0] or decimal or {lines[i].count(",") for i in whole} != {1} else ","


def _workbook(file: Path, data: bytes, wanted: str | int | None) -> Sheet:
    import openpyxl

    def guarded(read: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):  # they concern styles
                return read()
        except Exception as error:  # a damaged archive can fail in any layer of the library
            raise ValueError(
                f"{file}: this is a damaged workbook or another kind of archive ({error}); "
                f"download it again, or open it and {_SAVE}"
            ) from None

    members = guarded(lambda: zipfile.ZipFile(io.BytesIO(data)).infolist())
    _check_size(file, sum(m.file_size for m in members), MOST_BYTES, "bytes when unpacked")
    book = guarded(lambda: openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True))
    pages = book.worksheets
    if wanted is not None:
        chosen = [p for i, p in enumerate(pages) if str(wanted).lower() == p.title.lower()]
        chosen = chosen or [p for i, p in enumerate(pages) if wanted == i]
    else:
        chosen = [p for p in pages if p.sheet_state == "visible"]
        if len(chosen) > 1:
            chosen = guarded(lambda: [p for p in chosen if _holds_numbers(p)])
    if len(chosen) != 1:
        problem = f"{len(chosen)} sheets hold numbers" if wanted is None else f"no sheet {wanted!r}"
        names = ", ".join(repr(p.title) for p in pages)
        raise ValueError(f"{file}: {problem}; pass sheet= with one of {names}")
    rows = guarded(lambda: _rows(chosen[0], MOST_ROWS + 1))
    _check_size(file, len(rows), MOST_ROWS, "or more rows")
    _check_size(file, sum(map(len, rows)), MOST_CELLS, "or more cells")
    return Sheet(f"{file}, sheet {chosen[0].title!r}", rows, range(1, len(rows) + 1))


def _holds_numbers(page: Any) -> bool:
    return sum(any(map(is_number, row)) for row in _rows(page, SAMPLE)) > 1


def _rows(page: Any, most: int) -> list[Row]:
    page.reset_dimensions()  # some programs record a wrong extent
    rows, cells = [], 0
    for values in itertools.islice(page.iter_rows(values_only=True), most):
        rows.append(tuple(["" if value is None else _text(value) for value in values]))
        cells += len(values)
        if cells > MOST_CELLS:
            break
    return rows


def _text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(repr(value).removesuffix(".0"))
    return str(value)
