"""Prose and tables whose numbers come from the computation, rounded so that they can be tested."""

import csv
import io
import math
from collections.abc import Mapping
from html import escape
from typing import Any
from urllib.parse import quote

import numpy as np
from IPython.display import HTML, Markdown, display

#: Below this an error is rounding, which differs between processors, and is shown as this bound.
_FLOOR = 1e-9
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def say(text: str) -> None:
    """Display Markdown, usually from an f-string."""
    display(Markdown(text.strip()))


def sci(error: float) -> str:
    """An error rounded up to one digit, such as 0.02 or 4×10⁻⁵."""
    bound = _round_up(error)
    if bound >= 1e-3:
        return f"{bound:g}"
    digit, exponent = f"{bound:.0e}".split("e")
    return f"{digit}×10{str(int(exponent)).translate(_RAISED)}"


def table(name: str, caption: str, columns: Mapping[str, Any]) -> None:
    """Display a table, with a link that downloads it as ``name``.csv.

    A column is a list of labels, ``(numbers, format)`` or ``(numbers, format, errors)``. The format
    ``"error"`` is that of :func:`sci`. A number that is smaller than its error is marked as such.
    """
    shown, stored = [], []
    for label, column in columns.items():
        values, form, *errors = column if isinstance(column, tuple) else (column, "")
        values = list(values)
        cells = [_format(value, form) for value in values]
        stored.append([label, *cells])
        if form == "error":
            cells = [cell and sci(value) for cell, value in zip(cells, values, strict=True)]
        cells = [escape(c.replace("-", "−", 1) if form and c[:1] == "-" else c) for c in cells]
        if errors:
            errors = list(np.broadcast_to(errors[0], len(values)))
            stored.append(
                [f"error of {label}", *(_format(e, "error") if e else "" for e in errors)]
            )
            cells = list(map(_with_error, cells, values, errors))
        shown.append([escape(label), *cells])

    head, *rows = zip(*shown, strict=True)
    lines = ["".join(f'<th scope="col">{cell}</th>' for cell in head)]
    lines += ["".join(f"<td>{cell}</td>" for cell in row) for row in rows]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    file = io.StringIO("\ufeff")  # the mark lets a spreadsheet read the Greek letters
    file.seek(1)
    csv.writer(file, lineterminator="\n").writerows(zip(*stored, strict=True))
    link = f'<a download="{name}.csv" href="data:text/csv;charset=utf-8,{quote(file.getvalue())}">'
    display(
        HTML(
            f'<figure class="catlib" style="margin:0"><div style="overflow-x:auto" tabindex="0">'
            f"<table>\n{body}\n</table></div>\n"
            f"<figcaption>{escape(caption)}\n{link}Download as CSV</a></figcaption></figure>"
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


def _with_error(cell: str, value: float | None, error: float) -> str:
    if not (cell and error):
        return cell
    verdict = ", within error" if value is not None and abs(value) < _round_up(error) else ""
    return f"{cell} <small>±&nbsp;{sci(error)}{verdict}</small>"
