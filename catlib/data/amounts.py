"""From a column of text to numbers.

Cells are judged by their shape, with every digit replaced by 9, so that a million of them raise
only a few dozen questions. One decimal mark holds for the whole column.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Array

_MISSING = re.compile(
    r"\.{0,3}|-{1,3}|[…–—?]|tb[dac]|[#<(]?n[/.]?[ad][.>)]?|na[nt]|null|none|missing|unknown|pending"
)
_NINES = str.maketrans("012345678", "9" * 9)
_GROUPING = " '’\u00a0\u2009\u202f"
_SIGNS = "".join(c for c in map(chr, range(0x2100)) if unicodedata.category(c) == "Sc")
_CURRENCY = (
    rf"(?:US|CA|AU|NZ|HK|[ACRS])?[{re.escape(_SIGNS)}￥円元]|kr\.?|zł|Kč|Fr\.|"
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|DKK|NOK|SEK|CNY|INR|BRL|MXN|ZAR|PLN|CZK|HKD|SGD"
)
_MARKER = r"\s*(?:\((?:[A-Z]|9)\)|\[\w\]|[*†]+|\s[PR])"
_NUMBER = re.compile(
    rf"['\s]*(?P<before>[-−+(]?\s*(?P<prefix>{_CURRENCY})?\s*[-−+(]?)\s*"
    rf"(?P<digits>(?:9[9.,{_GROUPING}]*9|9|[.,]9+)\.?(?:e[-+]?9+)?)"
    rf"(?P<after>\s*\)?\s*(?P<suffix>{_CURRENCY})?\)?-?)(?P<marker>{_MARKER})*\s*",
    re.I,
)


class Exact(str):
    """The text of a workbook's numeric cell, whose point is certainly a decimal point."""

    __slots__ = ()


class CellError(ValueError):
    """A fault in the cell at ``position`` of a column; the reader adds the file and the line."""

    def __init__(self, position: int, message: str) -> None:
        super().__init__(message)
        self.position = position


class _Shape(NamedTuple):
    digits: slice
    sign: int
    currency: str
    #: The decimal marks under which the digits are a number.
    marks: str


def _pattern(decimal: str) -> re.Pattern[str]:
    group = f"[{'.' if decimal == ',' else ','}{_GROUPING}]"
    whole = rf"9*|9{{1,3}}({group}999)+|9{{1,2}}(,99)+,999"
    return re.compile(rf"({whole})([{decimal}]9*)?([eE][-+]?9+)?")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


@lru_cache(maxsize=4096)
def _shape(text: str) -> _Shape | None:
    found = _NUMBER.fullmatch(text) if len(text) < 100 else None
    if not found or re.search(r"\([KMB]\)", text, re.I):  # a unit, not a footnote marker
        return None
    marks = "".join(mark for mark in ".," if _PATTERNS[mark].fullmatch(found["digits"]))
    around = found["before"] + found["after"]
    if not marks or around.count("(") != around.count(")"):
        return None
    sign = -1 if re.search("[-−(]", around) else 1
    currency = (found["prefix"] or found["suffix"] or "").upper()
    return _Shape(slice(*found.span("digits")), sign, currency, marks)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return _shape(cell.translate(_NINES)) is not None


def is_missing(cell: str) -> bool:
    """Whether a cell says that its value is not known."""
    bare = re.sub(r"\s*\(\w\)$", "", cell.strip(_SIGNS + " \t\n\u00a0"))
    return bool(_MISSING.fullmatch(bare.casefold()))


def _shapes(cells: Sequence[str]) -> list[str]:
    return "\0".join(cells).translate(_NINES).split("\0") if cells else []


def are_numbers(cells: Sequence[str]) -> list[bool]:
    """:func:`is_number` of each cell."""
    return [_shape(text) is not None for text in _shapes(cells)]


def _witnesses(cells: Sequence[str], shapes: Sequence[_Shape | None]) -> dict[str, int]:
    """For each decimal mark, the first cell that can be read with no other."""
    found: dict[str, int] = {}
    for i, (cell, shape) in enumerate(zip(cells, shapes, strict=True)):
        if shape is None or isinstance(cell, Exact):
            continue
        if len(shape.marks) == 1:
            found.setdefault(shape.marks, i)
        elif (start := cell[shape.digits][:2]) in ("0.", "0,"):
            found.setdefault(start[1], i)
    return found


def parse_numbers(
    cells: Sequence[str],
    decimal: str | None,
    *,
    separator: str | None,
    neighbours: Sequence[str],
    scale_matters: bool,
) -> tuple[Array, list[str]]:
    """The numbers in a column, NaN where one is missing, and remarks for the user.

    The file's ``separator`` and ``neighbours`` from other columns help to settle 1.234.
    """
    shapes = list(map(_shape, _shapes(cells)))
    currency = ""
    for i, shape in enumerate(shapes):
        if shape is None and not is_missing(cells[i]):
            raise CellError(
                i,
                f"{cells[i][:60]!r} is not a number; write it in plain digits, or leave the cell "
                "empty if the value is missing",
            )
        if shape and shape.currency and shape.currency != (currency := currency or shape.currency):
            raise CellError(i, f"{cells[i]!r} follows amounts in {currency}; use one currency")

    witnesses, remarks = _witnesses(cells, shapes), list[str]()
    mark = decimal or min(witnesses, key=witnesses.__getitem__, default=None)
    if mark is None:
        nearby = _witnesses(neighbours, list(map(_shape, _shapes(neighbours))))
        if len(nearby) == 1 and separator != ",":
            (mark,) = nearby
        else:
            digits = {i: cells[i][s.digits] for i, s in enumerate(shapes) if s}
            digits = {i: d for i, d in digits.items() if not isinstance(cells[i], Exact)}
            mark, remarks = _customary_mark(digits, separator, currency, scale_matters)
    for other in witnesses.keys() - {mark}:
        source = f"decimal={mark!r}" if decimal else repr(cells[witnesses[mark]])
        raise CellError(
            witnesses[other],
            f"{cells[witnesses[other]]!r} needs {other!r} as the decimal mark, which contradicts "
            f"{source}; write every number one way",
        )

    plain = str.maketrans(mark, ".", _GROUPING + ("," if mark == "." else "."))
    numbers = [
        np.nan
        if shape is None
        else float(cell)
        if isinstance(cell, Exact)
        else shape.sign * float(cell[shape.digits].translate(plain))
        for cell, shape in zip(cells, shapes, strict=True)
    ]
    return np.array(numbers, dtype=float), remarks


def _customary_mark(
    digits: dict[int, str], separator: str | None, currency: str, scale_matters: bool
) -> tuple[str, list[str]]:
    """The decimal mark of a column in which every mark has just three digits after it."""
    marked = {i: text for i, text in digits.items() if "." in text or "," in text}
    if not marked:
        return ".", []
    position, example = next(iter(marked.items()))
    seen = {text[-4] for text in marked.values()}
    uniform = len(marked) == len(digits)  # whole numbers among them suggest thousands
    trimmed = not any(text.endswith("0") for text in marked.values())
    guess = [f"read {example!r} with '.' as the decimal mark; pass decimal='.' or ',' to settle it"]
    if seen == {"."}:
        if currency in ("$", "£") or (separator in (",", " ") and (uniform or trimmed)):
            return ".", []
        if uniform and not scale_matters:
            return ".", guess if separator == ";" else []
        if uniform and separator != ";":
            return ".", guess
    elif seen == {","}:
        if currency in ("$", "£") or (separator == "," and not uniform):
            return ".", []
        if separator == ";" and uniform:
            return ",", []
        if separator == "," or (separator != ";" and not uniform):
            return ".", guess
    raise CellError(
        position,
        f"{example!r} could have decimals or a thousands separator, and no other number settles "
        "it; pass decimal='.' or decimal=',' for the file's decimal mark",
    )
