"""Whether a cell is a number, and how to read it.

Cells are judged by their shape, with every digit replaced by 9, so that a million of them raise
only a few dozen questions.
"""

import re
import unicodedata
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .sheet import FORMULA, Cells

_MISSING = re.compile(
    r"\.{0,4}|-{1,3}|[…–—?]|:\s?[a-z]{0,3}|\[[a-z]\]|tb[dac]|[#<(]?n[/.]?[ad][.>)]?|na[nt]"
    "|null|none|missing|unknown|pending"
)
#: The full-width digits and signs of East Asian keyboards, and their plain forms.
WIDE = str.maketrans("０１２３４５６７８９．，－＋（）＄\u3000", "0123456789.,-+()$ ")
_NINES = WIDE | str.maketrans("012345678０１２３４５６７８９", "9" * 19)
GROUPING = " '’\u00a0\u2009\u202f"
#: The currency signs, which end at U+20FF but for their full-width forms.
_SIGNS = "".join(c for c in map(chr, range(0x2100)) if unicodedata.category(c) == "Sc")
CURRENCY = (
    rf"(?:US|CA|AU|NZ|HK|[ACRS])?[{re.escape(_SIGNS)}￥円元]|kr\.?|zł|Kč|Fr\.|"
    "USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|DKK|NOK|SEK|CNY|INR|BRL|MXN|ZAR|PLN|CZK|HKD|SGD"
)
POWERS = {"e3": "k|thousand|tsd", "e6": "m|mm|mn|million|mio", "e9": "b|bn|billion|mrd"}
_UNITS = "|".join(f"(?P<{power}>{names})" for power, names in POWERS.items())
_NUMBER = re.compile(
    rf"['\s]*(?P<before>[-−+(]?\s*(?P<prefix>{CURRENCY})?\s*[-−+(]?)\s*"
    rf"(?P<digits>(?:9[9.,{GROUPING}]*9|9|[.,]9+)\.?(?P<exponent>e[-+]?9+)?)"
    rf"(?(exponent)|(?P<unit>\s?(?:{_UNITS})\.?)?)"
    rf"(?P<after>\s*\)?\s*(?P<suffix>{CURRENCY})?\)?-?)"
    r"(?:\s*(?:\((?![KMB])[A-Z9]\)|\[\w\]|[*†]+|\s[PR]))*"  # footnote markers
    r"(?P<flag>\s(?-i:[bdefpu]{1,3}|[eisr]p?)|[EPR])?\s*",  # such as e for an estimate
    re.I,
)
#: The digits under each decimal mark: ungrouped, in thousands, or in the Indian 12,34,567.
_DIGITS = {
    mark: re.compile(
        rf"(9*|9{{1,3}}([{other}{GROUPING}]999)+|9{{1,2}}(,99)+,999)([{mark}]9*)?([eE][-+]?9+)?"
    )
    for mark, other in (".,", ",.")
}
#: No number is this long, and on a long text the pattern is slow.
_LONGEST = 100


class _Shape(NamedTuple):
    """How to read every cell that has one pattern of digits and signs."""

    #: The decimal marks under which the cell is a number; none if it is not one.
    marks: str = ""
    #: Where its digits lie.
    start: int = 0
    stop: int = 0
    negative: bool = False
    currency: str = ""
    #: The power of ten that a unit such as M stands for, as in "e6".
    power: str = ""
    flag: str = ""
    #: Whether Python reads the cell as it stands.
    bare: bool = False


#: The same fields, in the types of an array.
_FIELDS = np.dtype("U2, i1, i1, ?, U3, U2, U3, ?")
_FIELDS.names = tuple(_Shape.__annotations__)


@lru_cache(maxsize=4096)
def _shape(text: str) -> _Shape:
    found = len(text) < _LONGEST and _NUMBER.fullmatch(text)
    if not found:
        return _Shape()
    around = found["before"] + found["after"]
    if around.count("(") != around.count(")"):
        return _Shape()
    marks = "".join(mark for mark in ".," if _DIGITS[mark].fullmatch(found["digits"]))
    if found["exponent"] and marks == ".,":  # 2.500E-05 has no thousands
        marks = re.sub("[^.,]", "", found["digits"]) or marks
    return _Shape(
        marks,
        *found.span("digits"),
        negative=bool(re.search("[-−(]", around)),
        currency=(found["prefix"] or found["suffix"] or "").upper(),
        power="".join(filter(found.group, POWERS)),
        flag="b" if found["unit"] == " b" else (found["flag"] or "").strip(),
        bare=bool(re.fullmatch(r"-?9+(\.9+)?([eE][-+]?9+)?", text)),
    )


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark, or a formula for one."""
    return _shape(cell.translate(_NINES)).marks != "" or cell == FORMULA


def is_missing(cell: str) -> bool:
    """Whether a cell says that its value is not known."""
    bare = re.sub(r"\s*\(\w\)$", "", cell.strip(_SIGNS + " \t\n\u00a0"))
    return bool(_MISSING.fullmatch(bare.casefold()))


def patterns(cells: Cells) -> tuple[Any, Any]:
    """With 9 for every digit: for each cell which of the different texts it is, and those texts."""
    texts = "\0".join(cells).translate(_NINES).split("\0")
    return pd.factorize(np.array(texts, dtype=object))


def shapes(cells: Cells) -> Any:
    """An array of records, one for each of one or more cells, with the fields of its shape."""
    codes, texts = patterns(cells)
    return np.array(list(map(_shape, texts)), _FIELDS).view(np.recarray).take(codes)


def are_numbers(cells: Cells) -> Any:
    """Whether each cell is a number."""
    return shapes(cells).marks != ""
