"""Prose and tables whose numbers come from the computation, rounded so that they can be tested."""

import csv
import io
import math
import re
from collections.abc import Mapping
from decimal import ROUND_UP, Decimal
from typing import Any, NamedTuple
from urllib.parse import quote

from IPython.display import HTML, Markdown, display

from .figures import figure_html, markup

#: Below this an error is rounding, which differs between processors, and is shown as this bound.
_FLOOR = 1e-9
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def say(text: str) -> None:
    """Display Markdown, usually from an f-string."""
    display(Markdown(text.strip()))


def sci(error: float) -> str:
    """An error rounded up to one digit, such as 0.02 or 4×10⁻⁵."""
    bound = _round_up(error)
    return _typeset(f"{bound:g}" if bound >= 1e-3 else f"{bound:.0e}")


def table(
    name: str, caption: str, columns: Mapping[str, Any], fold: bool = False, uniform: bool = False
) -> None:
    """Display a table, which the text cites as ``tab-name`` and a link saves as ``name``.csv.

    A column is a list of labels, ``(numbers, format)`` or ``(numbers, format, errors)``. An error
    is rounded up to the last digit shown, and a number that is smaller than its error is marked.
    The format ``"error"`` rounds as :func:`sci` does. An error that a column shares stands once,
    in its heading, or in the caption if all columns share it; ``uniform`` gives each column its
    largest error to share. ``fold`` hides the rows until the reader asks for them.
    """
    built = [_column(label, column, uniform) for label, column in columns.items()]
    shared = [column.shared for column in built if column.shared is not None]
    in_caption = len(shared) > 1 and len(set(shared)) == 1 and shared[0]
    if in_caption:
        caption += f" Errors are at most {_plus_minus(shared[0])}."

    lines = [""]
    for label, column in zip(columns, built, strict=True):
        note = "" if in_caption else _plus_minus(column.shared)
        lines[0] += f'<th scope="col">{_with_note(markup(label), note)}</th>'
    for row in zip(*(column.cells for column in built), strict=True):
        lines.append("".join(f"<td>{cell}</td>" for cell in row))
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    content = f'<div style="overflow-x:auto" tabindex="0"><table>\n{body}\n</table></div>'
    content += _download(name, built)
    if fold:
        content = f"<details><summary>Show the table</summary>{content}</details>"
    display(HTML(figure_html(content, caption, f"tab-{name}")))


class _Column(NamedTuple):
    """One column of a table, as the page shows it and as its CSV file holds it."""

    cells: list[str]
    #: The heading and the texts of the numbers, and then of any errors.
    stored: list[list[str]]
    #: The error of the whole column: "" if each cell states its own, and None if there is none.
    shared: str | None = None


def _column(label: str, column: Any, uniform: bool) -> _Column:
    values, form, *rest = column if isinstance(column, tuple) else (column, "")
    texts = [_format(value, form) for value in values]
    cells = list(map(_typeset if form else markup, texts))
    stored = [[label, *texts]]
    if not rest:
        return _Column(cells, stored)

    errors = rest[0]
    bounds = [_bound(error, text) for error, text in zip(errors, texts, strict=True)]
    stored.append([f"error of {label}", *bounds])
    distinct = sorted(set(bounds) - {""})
    if not distinct:
        return _Column(cells, stored)

    shared = max(distinct, key=float) if uniform or len(distinct) == 1 else ""
    for row, (value, error, bound) in enumerate(zip(values, errors, bounds, strict=True)):
        notes = [_plus_minus(bound)] if bound and not shared else []
        if bound and abs(value) < max(error, _FLOOR):
            notes.append("within error")
        cells[row] = _with_note(cells[row], ", ".join(notes))
    return _Column(cells, stored, shared)


def _download(name: str, columns: list[_Column]) -> str:
    stored = [texts for column in columns for texts in column.stored]
    file = io.StringIO()
    file.write("\ufeff")  # the mark lets a spreadsheet read the Greek letters
    csv.writer(file, lineterminator="\n").writerows(zip(*stored, strict=True))
    address = f"data:text/csv;charset=utf-8,{quote(file.getvalue())}"
    return f'\n<a download="{name}.csv" href="{address}">Download as CSV</a>'


def _round_up(error: float) -> float:
    size = max(abs(float(error)), _FLOOR)
    unit = 10.0 ** math.floor(math.log10(size))
    digit = math.ceil(size / unit - 1e-6)  # a whole digit must not round up through noise
    return float(f"{digit * unit:.0e}")


def _format(value: Any, form: str) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if form == "error":
        return f"{_round_up(value):g}"
    return format(value, re.sub(r",?\.", r"z\g<0>", form) or "g")  # z: no negative zero


def _bound(error: float, text: str) -> str:
    """``error``, rounded up to the last digit of the number ``text``."""
    if not (error and text):
        return ""
    number = Decimal(text.replace(",", ""))
    least = 0.999 * _FLOOR  # the float itself is a hair above 1e-9, and would round up to 2e-9
    bound = Decimal(max(float(error), least)).quantize(number, ROUND_UP)
    return f"{_round_up(float(bound)):.0e}" if "e" in text else f"{bound:f}"


def _typeset(number: str) -> str:
    digits, _, exponent = number.partition("e")
    power = f"×10{str(int(exponent)).translate(_RAISED)}" if exponent else ""
    return digits.replace("-", "−") + power


def _plus_minus(bound: str | None) -> str:
    return f"±\N{NO-BREAK SPACE}{_typeset(bound)}" if bound else ""


def _with_note(cell: str, note: str) -> str:
    return f"{cell} <small>{note}</small>" if note else cell
