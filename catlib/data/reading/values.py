"""From a column of text to losses, levels or rates. One decimal mark holds for the whole column."""

import re
from typing import Any

import numpy as np

from ..._support.arrays import Array
from .amounts import GROUPING, WIDE, is_missing, shapes
from .sheet import FORMULA, Cells, Exact, Places
from .spelling import is_date
from .table import Table

#: Of this many last rows, at least so many must agree in their decimals to show that one is cut.
_LAST_ROWS = 20
_FEWEST_AGREEING = 5
_UNSAVED = "the formula has no stored result; open the workbook in a spreadsheet and save it"


def parse_numbers(table: Table, cells: Cells, used: Places, what: str) -> Array:
    """The numbers in some cells, where ``what`` is "loss", "level" or "rate".

    Records in which the number is missing are left out. ``used`` are the columns being read.
    """
    if not "".join(cells).isascii():
        cells = [cell if cell.isascii() else cell.translate(WIDE) for cell in cells]
    shape = shapes(cells)
    _drop_non_numbers(table, cells, shape.marks == "")
    currency = _commonest(shape.currency[shape.currency != ""])
    table.reject(
        ~np.isin(shape.currency, ["", currency]),
        lambda k: f"{cells[k]!r} is among amounts in {currency}; use one currency",
    )
    # The b of "2 b" is a billion only among other units. Otherwise it flags a break in a series.
    if all(shape.flag[shape.power != ""]):
        shape.power = ""
    if flags := sorted(set(shape.flag[(shape.flag != "") & (shape.power == "")])):
        table.note(f"took {', '.join(flags)} after a number to be a mere flag")

    # The decimal mark is the user's, or that of the cells which allow only one, or that of the
    # neighbouring columns. If all leave it open, as 1,234 does, custom decides or we ask.
    allowed = _allowed_marks(cells, shape)
    mark = table.decimal or _commonest(allowed[np.isin(allowed, [".", ","])])
    if not mark:
        mark = _mark_nearby(table, used) or _customary_mark(
            table, _digits(cells, shape, allowed != ""), currency, what
        )
    other = "," if mark == "." else "."
    source = f"decimal={mark!r}" if table.decimal else repr(cells[np.argmax(allowed == mark)])
    table.reject(
        allowed == other,
        lambda k: f"{cells[k]!r} needs {other!r} as the decimal mark, which contradicts {source}",
    )

    # NumPy converts the plain cells in one step, and the others go one by one.
    bare = shape.bare & ((mark == ".") | (allowed == ""))
    values = np.where(bare & table.kept, np.array(cells, dtype=object), np.nan).astype(float)
    rest = ~bare & table.kept
    plain = str.maketrans(mark, ".", GROUPING + other)
    written = zip(_digits(cells, shape, rest).values(), shape.power[rest].tolist(), strict=True)
    values[rest] = [float(digits.translate(plain) + power) for digits, power in written]
    values[rest & shape.negative] *= -1
    _check(table, cells, values, what)
    return values


def _drop_non_numbers(table: Table, cells: Cells, blank: Any) -> None:
    """Of the ``blank`` cells, which are no numbers, leave out the missing and reject the others."""
    missing = blank.copy()
    missing[blank] = [is_missing(cells[k]) for k in np.flatnonzero(blank)]
    if missing.all():
        raise table.error("every value in the column is missing; pass another column=")
    table.reject(
        blank & ~missing,
        lambda k: _UNSAVED if cells[k] == FORMULA else f"{cells[k][:60]!r} is not a number",
    )
    example = cells[missing.argmax()].strip() or "empty"
    table.leave_out(missing, f"missing value(s) ({example})")


def _commonest(values: Any) -> str:
    return max(dict.fromkeys(values.tolist()), key=lambda v: (values == v).sum(), default="")


def _digits(cells: Cells, shape: Any, which: Any) -> dict[int, str]:
    """The digits of some cells, with their separators but without signs and units."""
    spans = np.column_stack([np.flatnonzero(which), shape.start[which], shape.stop[which]])
    return {k: cells[k][start:stop] for k, start, stop in zip(*spans.T.tolist(), strict=True)}


def _allowed_marks(cells: Cells, shape: Any) -> Any:
    """For each cell the decimal marks that it allows, if it is a number written as text."""
    allowed = shape.marks.copy()
    allowed[[type(cell) is Exact for cell in cells]] = ""
    for k, digits in _digits(cells, shape, allowed == ".,").items():
        if digits.startswith(("0.", "0,")):  # 0.125 has no thousands
            allowed[k] = digits[1]
    return allowed


def _mark_nearby(table: Table, used: Places) -> str:
    """The decimal mark of the columns that are not being read, if they show just one."""
    others = [cell for row in table.sample for j, cell in enumerate(row) if j not in used]
    others = [cell for cell in others if not is_date(cell)]
    if not others or table.sheet.separator == ",":
        return ""
    marks = {".", ","} & set(_allowed_marks(others, shapes(others)))
    return marks.pop() if len(marks) == 1 else ""


def _customary_mark(table: Table, digits: dict[int, str], currency: str, what: str) -> str:
    """The decimal mark of a column in which every mark has just three digits after it.

    A reading is ``sure``, or ``likely`` and comes with a warning, or else is refused. A wrong one
    scales the column by 1,000, which does no harm to the levels of an index.
    """
    marked = {k: text for k, text in digits.items() if "." in text or "," in text}
    seen = "".join({text[-4] for text in marked.values()})
    if not seen or (len(seen) == 1 and currency in ("$", "£")):
        return "."
    separator = table.sheet.separator
    european = separator == ";"
    uniform = len(marked) == len(digits)  # whole numbers among them suggest thousands
    sure = likely = False
    if seen == ",":
        if european and uniform:
            return ","
        sure = separator == "," and not uniform
        likely = separator == "," or not (european or uniform)
    elif seen == ".":
        harmless = what == "level"
        if separator in (",", " "):
            sure = uniform or not any(text.endswith("0") for text in marked.values())
        else:
            sure = uniform and harmless and not european
        likely = uniform and (harmless or not european)
    if not sure:
        k = min(marked)
        doubt = f"{marked[k]!r} could have decimals or a thousands separator"
        remedy = "pass decimal='.' or decimal=',' for the file's decimal mark"
        if not likely:
            raise table.error(f"{doubt}; {remedy}", table.rows[k])
        table.note(f"{doubt}, and '.' was taken as the decimal mark; {remedy}")
    return "."


def _check(table: Table, cells: Cells, values: Array, what: str) -> None:
    """Reject impossible numbers, and warn of suspicious ones."""
    rule = "finite and not negative"
    impossible = (values < 0) | np.isinf(values)
    if what == "level":
        rule = "positive"
        impossible |= values == 0
    table.reject(impossible, lambda k: f"a {what} must be {rule}, not {cells[k]!r}")
    # A download may be cut within its last number, which then lacks the decimals of the others.
    if table.sheet.open_ended and table.kept[-1] and table.rows[-1] == len(table.sheet.rows) - 1:
        *before, last = (len(re.sub("^[^.,]*", "", cell.strip())) for cell in cells[-_LAST_ROWS:])
        if len(before) >= _FEWEST_AGREEING and last < min(before) == max(before):
            table.note(f"the last value, {cells[-1]!r}, looks cut short")
    if not values[table.kept].any():
        table.note(f"every {what} is 0; check the column")
