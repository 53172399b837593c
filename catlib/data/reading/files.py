"""From a file or a DataFrame to rows of text cells, whatever its encoding, separator or name."""

import codecs
import contextlib
import csv
import datetime
import io
import itertools
import numbers
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from .amounts import is_number
from .records import is_value
from .sheet import FORMULA, SAMPLE, Exact, Row, Sheet
from .spelling import is_date

#: Beyond these sizes a table, held as text cells, would fill the memory of a laptop.
MOST_BYTES = 200_000_000
MOST_ROWS = 5_000_000
MOST_CELLS = 30_000_000
#: The encoding is judged from this many bytes.
_FOR_ENCODING = 2000
#: The separator is judged from this many characters, and from so many of each line.
_FOR_SEPARATOR = 200_000
_LONGEST_LINE = 10_000

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_OTHER_FORMATS = {
    "a binary .xls or password-protected workbook": rb"\xd0\xcf\x11\xe0",
    "a gzip archive": rb"\x1f\x8b",
    "a Parquet or Arrow file": rb"PAR1|ARROW1",
    "a PDF document": rb"%PDF",
    "a web page, XML or JSON": rb"(?i)(\xef\xbb\xbf)?\s*(<(!doc|\?xml|html|table)|[{\[]\s*[{\[\"])",
}
_SAVE = "save the table as CSV or .xlsx, or open it with pandas and pass the DataFrame"
#: In a workbook's XML, a formula that is followed by no value.
_NO_RESULT = re.compile(rb'(?<!t="str")><f(?:[^<]*</f>|[^<]*/>)(?:<v ?/>|<v></v>|</c>)')


def load(source: Any, sheet: str | int | None, encoding: str | None, decimal: str | None) -> Sheet:
    """Read a file or a DataFrame. A file's first bytes decide its format, not its name."""
    if isinstance(source, pd.DataFrame | pd.Series):
        if sheet is not None or encoding is not None:
            raise ValueError("a DataFrame has no sheets and no encoding; leave those options out")
        return _frame(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"path must name a file or be a DataFrame, not a {type(source).__name__}")
    file = Path(source).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"{file}: there is no such file, seen from {Path.cwd()}")
    if not file.is_file():
        raise ValueError(f"{file}: this is a folder or a device; name a CSV or .xlsx file")
    _check_size(file, file.stat().st_size, MOST_BYTES, "bytes")
    data = file.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        return _workbook(file, data, sheet)
    for kind, start in _OTHER_FORMATS.items():
        if re.match(start, data):
            raise ValueError(f"{file}: this is {kind}; {_SAVE}")
    if sheet is not None:
        raise ValueError(f"{file}: a text file has no sheets; leave out sheet={sheet!r}")
    return _delimited(file, _decode(file, data, encoding), decimal)


def _check_size(file: Path, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{file}: {size:,} {unit} is over the limit of {limit:,}; trim the table")


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that the first bytes show, if they show one."""
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    # Without its mark, UTF-16 shows as a zero in every second byte: half of them, for Latin text.
    start = data[:_FOR_ENCODING]
    lead = start[::2].count(0) - start[1::2].count(0)
    if abs(lead) > len(start) / 4:
        return "utf-16-be" if lead > 0 else "utf-16-le"
    return None


def _decode(file: Path, data: bytes, encoding: str | None) -> str:
    """The text of a file, with plain line ends."""
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, UnicodeError) as error:
        if encoding:
            raise ValueError(
                f"{file}: {error}; pass the right encoding=, such as 'cp1250'"
            ) from None
        # Code pages agree on digits and separators, so a wrong guess can only garble words.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\u200b", "")
    if "\0" in text:  # some databases pad their text cells with nulls
        text = re.sub(r'(?<!\0)\0+(?=[,;|"\t\r\n])', "", text)
    if "\0" in text:
        raise ValueError(f"{file}: this is not a text file; pass encoding=, {_SAVE}")
    return re.sub(r"\r\r?\n?", "\n", text)


def _delimited(file: Path, text: str, decimal: str | None) -> Sheet:
    """The cells of a text. A first line such as ``sep=;`` declares the separator."""
    _check_size(file, text.count("\n"), MOST_ROWS, "lines")
    if declared := re.match(r'(?i)"?sep=(.)"?[,;\t]*(?=\n)', text):
        separator = declared[1]
        text = text[declared.end() :]
    else:
        separator = _separator(text[:_FOR_SEPARATOR].split("\n")[:SAMPLE], decimal)
    _check_size(file, text.count(separator or "\n"), MOST_CELLS, "cells")
    lines = text.split("\n")
    sheet = Sheet(str(file), [], "line", separator=separator, open_ended=lines[-1] != "")
    with contextlib.suppress(csv.Error):
        sheet.rows = list(map(tuple, _split(lines, separator)))
        if len(sheet.rows) == len(lines) and lines[-1].count('"') % 2 == 0:
            return sheet

    # A quoted cell spans lines. Only strict quoting tells that from one that swallows rows.
    reader = _split(lines, separator, strict=True)
    sheet.rows = []
    sheet.labels = starts = [1]
    try:
        for row in reader:
            sheet.rows.append(tuple(row))
            starts.append(reader.line_num + 1)
    except csv.Error as error:
        raise sheet.error(
            f"a quotation mark is not closed, or the file is cut short ({error}); correct the line",
            len(sheet.rows),
        ) from None
    return sheet


def _split(lines: list[str], separator: str, strict: bool = False) -> Any:
    ended = (line + "\n" for line in lines)
    return csv.reader(ended, delimiter=separator or "\x1f", skipinitialspace=True, strict=strict)


def _separator(lines: list[str], decimal: str | None) -> str:
    """The separator that uncovers the most numbers and dates; empty for a single column."""
    lines = [line[:_LONGEST_LINE] for line in lines if line.strip()]

    def values(separator: str) -> int:
        rows = [next(_split([line], separator)) for line in lines]
        return sum(map(is_value, itertools.chain(*rows)))

    best = max(("", "\t", ";", "|", ","), key=values)
    count = values(best)
    half = len(lines) / 2
    # Blanks also part the words of a sentence, so they must do far better than any other separator.
    if count < half and values(" ") > max(2 * count, half):
        return " "
    if best == "," and _commas_lie_within_numbers(lines, decimal):
        return ""
    return best


def _commas_lie_within_numbers(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 1,234 are one number each, and not two."""
    numbers = list(filter(is_number, lines))
    begin_with_number = sum(is_number(line.split(",")[0]) for line in lines)
    if not numbers or len(numbers) < 0.9 * begin_with_number:  # allow for a few faulty lines
        return False
    if all(re.match(r"(19|20)\d\d(\d{4})?,", line) for line in numbers):  # a date and a value
        return False
    if header := lines[: lines.index(numbers[0])]:
        return "," not in header[-1]
    return decimal is not None or any(line.count(",") != 1 for line in numbers)


@contextlib.contextmanager
def _unpacking(file: Path) -> Iterator[None]:
    """Report any failure to read a workbook as one error."""
    try:
        with warnings.catch_warnings(action="ignore"):  # they concern styles
            yield
    except Exception as error:  # a damaged archive can fail in any layer of the library
        raise ValueError(
            f"{file}: this is a damaged workbook or another kind of archive ({error}); {_SAVE}"
        ) from None


def _workbook(file: Path, data: bytes, wanted: str | int | None) -> Sheet:
    """The one sheet that holds numbers, or the one that is wanted."""
    from openpyxl import load_workbook  # slow to load, and only workbooks need it

    with _unpacking(file):
        archive = zipfile.ZipFile(io.BytesIO(data))
    unpacked = sum(member.file_size for member in archive.filelist)
    _check_size(file, unpacked, MOST_BYTES, "bytes when unpacked")
    with _unpacking(file):
        book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        # A formula without a result looks like an empty cell, so a second reading must find it.
        formulas = None
        if any(_NO_RESULT.search(archive.read(member)) for member in archive.filelist):
            formulas = load_workbook(io.BytesIO(data), read_only=True)
        pages = book.worksheets
        if wanted is None:
            chosen = [page for page in pages if page.sheet_state == "visible"]
        else:
            chosen = [page for page in pages if page.title.lower() == str(wanted).lower()]
            chosen = chosen or [page for place, page in enumerate(pages) if place == wanted]
        if len(chosen) > 1:
            chosen = [page for page in chosen if _holds_numbers(_rows(page, formulas, SAMPLE))]
    if len(chosen) != 1:
        problem = f"{len(chosen)} sheets hold numbers" if wanted is None else f"no sheet {wanted!r}"
        names = ", ".join(repr(page.title) for page in pages)
        raise ValueError(f"{file}: {problem}; pass sheet= with one of {names}")
    with _unpacking(file):
        rows = _rows(chosen[0], formulas, MOST_ROWS + 1)
    _check_size(file, len(rows), MOST_ROWS, "or more rows")
    _check_size(file, sum(map(len, rows)), MOST_CELLS, "or more cells")
    return Sheet(f"{file}, sheet {chosen[0].title!r}", rows, epoch=book.epoch.date())


def _holds_numbers(rows: list[Row]) -> bool:
    return sum(any(map(is_number, row)) for row in rows) > 1


def _values(page: Any) -> Any:
    page.reset_dimensions()  # some programs record a wrong extent
    return page.values


def _rows(page: Any, formulas: Any, most: int) -> list[Row]:
    """The first rows of a page, with FORMULA for each formula that has no stored result."""
    written = formulas and _values(formulas[page.title])
    rows = []
    cells = 0
    for row in itertools.islice(_values(page), most):
        if written:
            pairs = zip(row, next(written), strict=True)
            row = [FORMULA if value is None and formula else value for value, formula in pairs]
        rows.append(_texts(row))
        cells += len(row)
        if cells > MOST_CELLS:
            break
    return rows


def _frame(frame: Any) -> Sheet:
    """A DataFrame or Series under its names, with its index if that says more than the row."""
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name or "")
    index = frame.index
    years = all(is_date(str(label)) for label in index[:50])
    if any(index.names) or index.dtype.kind not in "iu" or years:
        frame = frame.reset_index(names=[name or "" for name in index.names], allow_duplicates=True)
    names = [" ".join(_texts(name if isinstance(name, tuple) else [name])) for name in frame]
    header = tuple(re.sub(r"^Unnamed: \d+$", "", name) for name in names)
    if all(name in ("", str(j), str(j - 1)) for j, name in enumerate(header)):
        header = ()  # pandas only numbered the columns
    cells = frame.astype(object).where(frame.notna(), None)
    rows = map(_texts, cells.to_numpy().tolist())
    return Sheet("DataFrame", [header, *rows], labels=["of names", *index])


def _texts(values: Iterable[Any]) -> Row:
    return tuple(map(_text, values))


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Number) and not isinstance(value, bool):
        return Exact(str(value).removesuffix(".0"))
    return str(value)
