"""From a column of text to numbers.

Cells are judged by their shape, with every digit replaced by 9, so that a million of them raise
only a few dozen questions. One decimal mark holds for the whole column.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._support.arrays import Array
from .sheet import FORMULA, Exact, Records

_MISSING = re.compile(
    r"\.{0,4}|-{1,3}|[…–—?]|:\s?[a-z]{0,3}|\[[a-z]\]|tb[dac]|[#<(]?n[/.]?[ad][.>)]?|na[nt]"
    "|null|none|missing|unknown|pending"
)
#: The full-width digits and signs of East Asian keyboards, and their plain forms.
_WIDE = str.maketrans("０１２３４５６７８９．，－＋（）＄\u3000", "0123456789.,-+()$ ")
_NINES = _WIDE | str.maketrans("012345678０１２３４５６７８９", "9" * 19)
_GROUPING = " '’\u00a0\u2009\u202f"
#: The currency signs, which end at U+20FF but for their full-width forms.
_SIGNS = "".join(c for c in map(chr, range(0x2100)) if unicodedata.category(c) == "Sc")
CURRENCY = (
    rf"(?:US|CA|AU|NZ|HK|[ACRS])?[{re.escape(_SIGNS)}￥円元]|kr\.?|zł|Kč|Fr\.|"
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|DKK|NOK|SEK|CNY|INR|BRL|MXN|ZAR|PLN|CZK|HKD|SGD"
)
POWERS = {"e3": "k|thousand|tsd", "e6": "m|mm|mn|million|mio", "e9": "b|bn|billion|mrd"}
_NUMBER = re.compile(
    rf"['\s]*(?P<before>[-−+(]?\s*(?P<prefix>{CURRENCY})?\s*[-−+(]?)\s*"
    rf"(?P<digits>(?:9[9.,{_GROUPING}]*9|9|[.,]9+)\.?(?P<exponent>e[-+]?9+)?)"
    rf"(?(exponent)|(?P<unit>\s?(?:{'|'.join(f'(?P<{e}>{u})' for e, u in POWERS.items())})\.?)?)"
    rf"(?P<after>\s*\)?\s*(?P<suffix>{CURRENCY})?\)?-?)"
    r"(?:\s*(?:\((?![KMB])[A-Z9]\)|\[\w\]|[*†]+|\s[PR]))*"  # footnote markers
    r"(?P<flag>\s(?-i:[bdefpu]{1,3}|[eisr]p?)|[EPR])?\s*",  # such as e for an estimate
    re.I,
)


class _Shape(NamedTuple):
    """How to read every cell that has one pattern of digits and signs."""

    #: The decimal marks under which the cell is a number; none if it is not one.
    marks: str = ""
    digits: slice = slice(0)
    sign: int = 1
    currency: str = ""
    #: The power of ten that a unit such as M stands for, as in "e6".
    power: str = ""
    flag: str = ""
    #: Whether Python reads the cell as it stands.
    bare: bool = False


def _pattern(decimal: str) -> re.Pattern[str]:
    """Digits under a decimal mark: ungrouped, in thousands, or in the Indian 12,34,567."""
    group = f"[{'.' if decimal == ',' else ','}{_GROUPING}]"
    whole = rf"9*|9{{1,3}}({group}999)+|9{{1,2}}(,99)+,999"
    return re.compile(rf"({whole})([{decimal}]9*)?([eE][-+]?9+)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


@lru_cache(maxsize=4096)
def _shape(text: str) -> _Shape:
    # No number is that long, and on a long text the pattern is slow.
    found = _NUMBER.fullmatch(text) if len(text) < 100 else None
    if not found or (around := found["before"] + found["after"]).count("(") != around.count(")"):
        return _Shape()
    marks = "".join(mark for mark in ".," if _PATTERNS[mark].fullmatch(found["digits"]))
    if found["exponent"] and marks == ".,":  # 2.500E-05 has no thousands
        marks = re.sub("[^.,]", "", found["digits"]) or marks
    return _Shape(
        marks=marks,
        digits=slice(*found.span("digits")),
        sign=-1 if re.search("[-−(]", around) else 1,
        currency=(found["prefix"] or found["suffix"] or "").upper(),
        power=next((power for power in POWERS if found[power]), ""),
        flag="b" if found["unit"] == " b" else (found["flag"] or "").strip(),
        bare=bool(re.fullmatch(r"-?9+(\.9+)?([eE][-+]?9+)?", text)),
    )


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark, or a formula for one."""
    return bool(_shape(cell.translate(_NINES)).marks) or cell == FORMULA


def is_missing(cell: str) -> bool:
    """Whether a cell says that its value is not known."""
    bare = re.sub(r"\s*\(\w\)$", "", cell.strip(_SIGNS + " \t\n\u00a0"))
    return bool(_MISSING.fullmatch(bare.casefold()))


def patterns(cells: Sequence[str]) -> tuple[Any, Any]:
    """With 9 for every digit: for each cell which of the different texts it is, and those texts."""
    texts = "\0".join(cells).translate(_NINES).split("\0")[: len(cells)]
    return pd.factorize(np.array(texts, dtype=object))


def _shapes(cells: Sequence[str]) -> tuple[Any, list[_Shape]]:
    """For each cell the number of its shape, and the shapes."""
    codes, distinct = patterns(cells)
    return codes, list(map(_shape, distinct))


def are_numbers(cells: Sequence[str]) -> Any:
    """Whether each cell is a number."""
    codes, shapes = _shapes(cells)
    return np.array([bool(shape.marks) for shape in shapes], dtype=bool)[codes]


def _needs(cells: Sequence[str], codes: Any, shapes: list[_Shape]) -> Any:
    """For each cell the decimal marks that it allows, if it is a number written as text."""
    needs = np.array([shape.marks for shape in shapes], dtype="U2")[codes]
    needs[[type(cell) is Exact for cell in cells]] = ""
    for k in np.flatnonzero(needs == ".,").tolist():
        if "0." in cells[k] or "0," in cells[k]:  # 0.125 has no thousands
            start = cells[k][shapes[codes[k]].digits]
            needs[k] = start[1] if start[0] == "0" and start[1:2] in (".", ",") else ".,"
    return needs


def parse_numbers(
    records: Records, cells: list[str], decimal: str | None, nearby: list[str], scale_matters: bool
) -> Array:
    """The numbers in a column, without the records in which one is missing.

    Numbers from ``nearby`` columns help to settle whether 1.234 has decimals.
    """
    if not "".join(cells).isascii():
        cells = [cell if cell.isascii() else cell.translate(_WIDE) for cell in cells]
    codes, shapes = _shapes(cells)
    if not any(shape.power and not shape.flag for shape in shapes):  # then b is no billion
        shapes = [shape._replace(power="") for shape in shapes]
    blank = np.array([not shape.marks for shape in shapes])[codes]
    missing = blank.copy()
    missing[blank] = [is_missing(cells[k]) for k in np.flatnonzero(blank)]
    if missing.all():
        raise records.sheet.error("every value in the column is missing; pass another column=")
    unsaved = "the formula has no stored result; open the workbook in a spreadsheet and save it"
    records.reject(
        blank & ~missing,
        lambda k: unsaved if cells[k] == FORMULA else f"{cells[k][:60]!r} is not a number",
    )
    records.leave_out(missing, f"missing value(s) ({cells[missing.argmax()].strip() or 'empty'})")
    currencies = np.array([shape.currency for shape in shapes])[codes]
    usual = _commonest(currencies[currencies != ""])
    records.reject(
        ~np.isin(currencies, ["", usual]),
        lambda k: f"{cells[k]!r} is among amounts in {usual}; use one currency",
    )
    if flags := sorted({shape.flag for shape in shapes if shape.flag and not shape.power}):
        records.sheet.remarks.append(f"took {', '.join(flags)} after a number to be a mere flag")

    # The decimal mark is the user's, or that of the cells which allow only one, or that of the
    # neighbouring columns. If all leave it open, as 1,234 does, custom decides or we ask.
    needs = _needs(cells, codes, shapes)
    mark = decimal or _commonest(needs[np.isin(needs, [".", ","])])
    if not mark:
        marks = {*_needs(nearby, *_shapes(nearby))} & {".", ","}
        digits = {k: cells[k][shapes[codes[k]].digits] for k in np.flatnonzero(needs).tolist()}
        settled = len(marks) == 1 and records.sheet.separator != ","
        mark = str(*marks) if settled else _customary_mark(records, digits, usual, scale_matters)
    other = "," if mark == "." else "."
    source = f"decimal={mark!r}" if decimal else repr(cells[np.argmax(needs == mark)])
    records.reject(
        needs == other,
        lambda k: f"{cells[k]!r} needs {other!r} as the decimal mark, which contradicts {source}",
    )
    plain = str.maketrans(mark, ".", _GROUPING + other)
    # NumPy converts the plain cells in one step, and the others go one by one.
    bare = np.array([shape.bare for shape in shapes])[codes] & ((mark == ".") | (needs == ""))
    numbers = np.where(bare & records.kept, np.array(cells, dtype=object), np.nan).astype(float)
    rest = np.flatnonzero(~bare & records.kept)
    numbers[rest] = [
        shape.sign * float(cells[k][shape.digits].translate(plain) + shape.power)
        for k, shape in zip(
            rest.tolist(), map(shapes.__getitem__, codes[rest].tolist()), strict=True
        )
    ]
    return numbers


def _commonest(values: Any) -> str:
    return max(dict.fromkeys(values.tolist()), key=lambda v: (values == v).sum(), default="")


def _customary_mark(
    records: Records, digits: dict[int, str], currency: str, scale_matters: bool
) -> str:
    """The decimal mark of a column in which every mark has just three digits after it.

    A reading is ``sure``, or ``likely`` and comes with a warning, or else is refused. A wrong one
    scales the column by 1,000, which does no harm to an index: then the scale does not matter.
    """
    marked = {k: text for k, text in digits.items() if "." in text or "," in text}
    seen, separator = "".join({text[-4] for text in marked.values()}), records.sheet.separator
    if not seen or (len(seen) == 1 and currency in ("$", "£")):
        return "."
    uniform = len(marked) == len(digits)  # whole numbers among them suggest thousands
    if seen == "," and separator == ";" and uniform:
        return ","
    if seen == ".":
        trimmed = not any(text.endswith("0") for text in marked.values())
        sure = separator in (",", " ") and (uniform or trimmed)
        sure = sure or (uniform and not scale_matters and separator != ";")
        likely = uniform and (separator != ";" or not scale_matters)
    else:
        sure = seen == separator == "," and not uniform
        likely = seen == "," and (separator == "," or (separator != ";" and not uniform))
    if not sure:
        k, example = next(iter(marked.items()))
        doubt = f"{example!r} could have decimals or a thousands separator"
        remedy = "pass decimal='.' or decimal=',' for the file's decimal mark"
        if not likely:
            raise records.sheet.error(f"{doubt}; {remedy}", records.rows[k])
        records.sheet.remarks.append(f"{doubt}, and '.' was taken as the decimal mark; {remedy}")
    return "."
