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
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from .amounts import is_number
from .sheet import FORMULA, SAMPLE, Exact, Row, Sheet
from .spelling import is_date

#: Beyond these sizes a table, held as text cells, would fill the memory of a laptop.
MOST_BYTES, MOST_ROWS, MOST_CELLS = 200_000_000, 5_000_000, 30_000_000

#: The characters from which the encoding is judged, and the separator, in all and in each line.
_FOR_ENCODING, _FOR_SEPARATOR, _LONGEST_LINE = 2000, 200_000, 10_000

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
        return _frame(source.to_frame(source.name or "") if source.ndim == 1 else source)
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


def _decode(file: Path, data: bytes, encoding: str | None) -> str:
    """The text of a file, with plain line ends."""
    encoding = encoding or next((e for e, marks in _MARKS.items() if data.startswith(marks)), None)
    # Without its mark, UTF-16 shows as a zero in every second byte: half of them, for Latin text.
    even, odd = data[:_FOR_ENCODING:2].count(0), data[1:_FOR_ENCODING:2].count(0)
    if encoding is None and abs(even - odd) > min(len(data), _FOR_ENCODING) / 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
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
    # Some databases pad their text cells with nulls.
    if "\0" in text and "\0" in (text := re.sub(r'(?<!\0)\0+(?=[,;|"\t\r\n])', "", text)):
        raise ValueError(f"{file}: this is not a text file; pass encoding=, {_SAVE}")
    return re.sub(r"\r\r?\n?", "\n", text) if "\r" in text else text


def _delimited(file: Path, text: str, decimal: str | None) -> Sheet:
    """The cells of a text. A first line such as ``sep=;`` declares the separator."""
    _check_size(file, text.count("\n"), MOST_ROWS, "lines")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.I):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _separator(text[:_FOR_SEPARATOR].split("\n")[:SAMPLE], decimal)
    _check_size(file, text.count(separator or "\n"), MOST_CELLS, "cells")
    lines = text.split("\n")
    labels, open_ended = range(1, len(lines) + 1), not text.endswith("\n")
    with contextlib.suppress(csv.Error):
        rows = list(map(tuple, _split(lines, separator)))
        if len(rows) == len(lines) and not lines[-1].count('"') % 2:
            return Sheet(str(file), rows, labels, "line", separator, open_ended)
    # A quoted cell spans lines. Only strict quoting tells that from one that swallows rows.
    reader, starts = _split(lines, separator, strict=True), [1]
    sheet = Sheet(str(file), [], starts, "line", separator, open_ended)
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
    lines = [line[:_LONGEST_LINE] for line in lines if line.strip()]

    def values(separator: str) -> int:
        cells = (cell for line in lines for cell in next(_split([line], separator)))
        return sum(is_number(cell) or is_date(cell) for cell in cells)

    counts = {separator: values(separator) for separator in ("", "\t", ";", "|", ",")}
    best = max(counts, key=counts.__getitem__)
    # Blanks also part the words of a sentence, so they must do far better than any other separator.
    if counts[best] < len(lines) / 2 and values(" ") > max(2 * counts[best], len(lines) / 2):
        return " "
    # Commas stand, unless nine in ten of the lines that begin with a number are also one number.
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
    """The one sheet that holds numbers, or the one that is wanted."""
    import openpyxl  # slow to load, and only workbooks need it

    def pages(data_only: bool) -> list[Any]:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
        return book.worksheets

    def guarded(read: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):  # they concern styles
                return read()
        except Exception as error:  # a damaged archive can fail in any layer of the library
            problem = f"this is a damaged workbook or another kind of archive ({error})"
            raise ValueError(f"{file}: {problem}; {_SAVE}") from None

    archive = guarded(lambda: zipfile.ZipFile(io.BytesIO(data)))
    _check_size(file, sum(m.file_size for m in archive.filelist), MOST_BYTES, "bytes when unpacked")
    book = guarded(lambda: pages(data_only=True))
    unsaved = guarded(lambda: any(_NO_RESULT.search(archive.read(m)) for m in archive.filelist))
    # Such a formula looks like an empty cell, so a second reading finds where the formulas are.
    formulas = guarded(lambda: pages(data_only=False)) if unsaved else [None] * len(book)
    if wanted is not None:
        chosen = [i for i, page in enumerate(book) if str(wanted).lower() == page.title.lower()]
        chosen = chosen or [i for i in range(len(book)) if i == wanted]
    else:
        chosen = [i for i, page in enumerate(book) if page.sheet_state == "visible"]
    if len(chosen) > 1:
        tops = guarded(lambda: {i: _rows(book[i], formulas[i], SAMPLE) for i in chosen})
        chosen = [i for i in chosen if sum(any(map(is_number, row)) for row in tops[i]) > 1]
    if len(chosen) != 1:
        problem = f"{len(chosen)} sheets hold numbers" if wanted is None else f"no sheet {wanted!r}"
        names = ", ".join(repr(page.title) for page in book)
        raise ValueError(f"{file}: {problem}; pass sheet= with one of {names}")
    page = book[chosen[0]]
    rows = guarded(lambda: _rows(page, formulas[chosen[0]], MOST_ROWS + 1))
    _check_size(file, len(rows), MOST_ROWS, "or more rows")
    _check_size(file, sum(map(len, rows)), MOST_CELLS, "or more cells")
    name = f"{file}, sheet {page.title!r}"
    return Sheet(name, rows, range(1, len(rows) + 1), epoch=f"{page.parent.epoch:%Y-%m-%d}")


def _rows(page: Any, formulas: Any, most: int) -> list[Row]:
    """The first rows of a page, with FORMULA for each formula that has no stored result."""
    for view in filter(None, (page, formulas)):
        view.reset_dimensions()  # some programs record a wrong extent
    rows, cells, written = [], 0, formulas and formulas.values
    for row in itertools.islice(page.values, most):
        if written:
            row = [
                FORMULA if v is None and f else v for v, f in zip(row, next(written), strict=True)
            ]
        rows.append(_texts(row))
        if (cells := cells + len(row)) > MOST_CELLS:
            break
    return rows


def _frame(frame: pd.DataFrame) -> Sheet:
    """A DataFrame under its column names, with its index if that says more than the row."""
    labels, index = ["of names", *frame.index], frame.index
    if any(index.names) or index.dtype.kind not in "iu" or all(map(is_date, map(str, index[:50]))):
        frame = frame.reset_index(names=[n or "" for n in index.names], allow_duplicates=True)
    names = [" ".join(_texts(n if isinstance(n, tuple) else [n])) for n in frame.columns]
    header = tuple(re.sub(r"^Unnamed: \d+$", "", name) for name in names)
    numbered = all(name in ("", str(j), str(j - 1)) for j, name in enumerate(header))
    columns = (_texts(c.astype(object).where(c.notna(), None)) for _, c in frame.items())
    return Sheet("DataFrame", [() if numbered else header, *zip(*columns, strict=True)], labels)


def _texts(values: Iterable[Any]) -> Row:
    return tuple(["" if value is None else _text(value) for value in values])


def _text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, numbers.Number) and not isinstance(value, bool):
        return Exact(str(value).removesuffix(".0"))
    return str(value)
