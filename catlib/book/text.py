"""Prose and tables whose numbers come from the computation, rounded so that they can be tested."""

import csv
import io
import math
from collections.abc import Mapping
from decimal import ROUND_UP, Decimal
from typing import Any
from urllib.parse import quote

from IPython.display import HTML, Markdown, display

from .figures import markup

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


def table(name: str, caption: str, columns: Mapping[str, Any]) -> None:
    """Display a table, with a link that downloads it as ``name``.csv.

    A column is a list of labels, ``(numbers, format)`` or ``(numbers, format, errors)``. An error
    is rounded up to the last digit shown, and a number that is smaller than its error is marked.
    The format ``"error"`` rounds as :func:`sci` does.
    """
    shown, stored = [], []
    for label, column in columns.items():
        values, form, *errors = column if isinstance(column, tuple) else (column, "")
        texts = [_format(value, form) for value in values]
        cells = [_typeset(text) if form else markup(text) for text in texts]
        stored.append([label, *texts])
        if errors:
            bounds = [_bound(error, text) for error, text in zip(errors[0], texts, strict=True)]
            stored.append([f"error of {label}", *bounds])
            cells = list(map(_with_error, cells, values, bounds, errors[0]))
        shown.append([markup(label), *cells])

    head, *rows = zip(*shown, strict=True)
    lines = ["".join(f'<th scope="col">{cell}</th>' for cell in head)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    file = io.StringIO()
    file.write("\ufeff")  # the mark lets a spreadsheet read the Greek letters
    csv.writer(file, lineterminator="\n").writerows(zip(*stored, strict=True))
    link = f'<a download="{name}.csv" href="data:text/csv;charset=utf-8,{quote(file.getvalue())}">'
    display(
        HTML(
            f'<figure class="catlib" style="margin:0"><div style="overflow-x:auto" tabindex="0">'
            f"<table>\n{body}\n</table></div>\n"
            f"<figcaption>{markup(caption)}\n{link}Download as CSV</a></figcaption></figure>"
        )
    )


def _round_up(error: float) -> float:
    size = max(abs(float(error)), _FLOOR)
    unit = 10.0 ** math.floor(math.log10(size))
    return float(f"{math.ceil(size / unit - 1e-6) * unit:.0e}")


def _format(value: Any, form: str) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if form == "error":
        return f"{_round_up(value):g}"
    return format(value, form.replace(".", "z.") or "g")  # z: no negative zero


def _bound(error: float, text: str) -> str:
    """``error``, rounded up to the last digit of the number ``text``."""
    if not (error and text):
        return ""
    last = Decimal(1).scaleb(int(Decimal(text).as_tuple().exponent))
    bound = Decimal(max(float(error), _FLOOR * 0.999)).quantize(last, ROUND_UP)
    return f"{_round_up(float(bound)):.0e}" if "e" in text else f"{bound:f}"


def _typeset(number: str) -> str:
    digits, _, exponent = number.partition("e")
    power = f"×10{str(int(exponent)).translate(_RAISED)}" if exponent else ""
    return digits.replace("-", "−") + power


def _with_error(cell: str, value: float, bound: str, error: float) -> str:
    if not bound:
        return cell
    verdict = ", within error" if abs(value) < max(error, _FLOOR) else ""
    return f"{cell} <small>±&nbsp;{_typeset(bound)}{verdict}</small>"
