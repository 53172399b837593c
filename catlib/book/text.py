"""Prose and tables whose numbers come from the computation, rounded so that they can be tested."""

import csv
import io
import math
import re
from collections.abc import Mapping
from decimal import ROUND_UP, Decimal
from itertools import repeat
from typing import Any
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
    shown, stored, shared = {}, [], {}
    for label, column in columns.items():
        values, form, *errors = column if isinstance(column, tuple) else (column, "")
        texts = [_format(value, form) for value in values]
        shown[label] = [_typeset(text) if form else markup(text) for text in texts]
        stored.append([label, *texts])
        if errors:
            bounds = [_bound(error, text) for error, text in zip(errors[0], texts, strict=True)]
            stored.append([f"error of {label}", *bounds])
            distinct = set(bounds) - {""}
            if distinct:
                once = uniform or len(distinct) == 1
                shared[label] = max(distinct, key=float) if once else ""
                notes = map(_error_note, values, errors[0], bounds, repeat(once))
                shown[label] = list(map(_with_note, shown[label], notes))
    if len(shared) > 1 and len(common := set(shared.values())) == 1 and all(common):
        caption, shared = f"{caption} Errors are at most {_plus_minus(*common)}.", {}

    head = (_with_note(markup(label), _plus_minus(shared.get(label, ""))) for label in shown)
    rows = [
        "".join(f"<td>{cell}</td>" for cell in row) for row in zip(*shown.values(), strict=True)
    ]
    lines = ["".join(f'<th scope="col">{cell}</th>' for cell in head), *rows]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    content = f'<div style="overflow-x:auto" tabindex="0"><table>\n{body}\n</table></div>'
    content += _download(name, stored)
    if fold:
        content = f"<details><summary>Show the table</summary>{content}</details>"
    display(HTML(figure_html(content, caption, f"tab-{name}")))


def _download(name: str, columns: list[list[str]]) -> str:
    file = io.StringIO()
    file.write("\ufeff")  # the mark lets a spreadsheet read the Greek letters
    csv.writer(file, lineterminator="\n").writerows(zip(*columns, strict=True))
    address = f"data:text/csv;charset=utf-8,{quote(file.getvalue())}"
    return f'\n<a download="{name}.csv" href="{address}">Download as CSV</a>'


def _round_up(error: float) -> float:
    size = max(abs(float(error)), _FLOOR)
    unit = 10.0 ** math.floor(math.log10(size))
    return float(f"{math.ceil(size / unit - 1e-6) * unit:.0e}")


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
    last = Decimal(1).scaleb(int(Decimal(text.replace(",", "")).as_tuple().exponent))
    bound = Decimal(max(float(error), _FLOOR * 0.999)).quantize(last, ROUND_UP)
    return f"{_round_up(float(bound)):.0e}" if "e" in text else f"{bound:f}"


def _typeset(number: str) -> str:
    digits, _, exponent = number.partition("e")
    power = f"×10{str(int(exponent)).translate(_RAISED)}" if exponent else ""
    return digits.replace("-", "−") + power


def _plus_minus(bound: str) -> str:
    return bound and f"±\N{NO-BREAK SPACE}{_typeset(bound)}"


def _error_note(value: float, error: float, bound: str, stated: bool) -> str:
    verdict = "within error" if bound and abs(value) < max(error, _FLOOR) else ""
    return ", ".join(filter(None, ["" if stated else _plus_minus(bound), verdict]))


def _with_note(cell: str, note: str) -> str:
    return f"{cell} <small>{note}</small>" if note else cell
