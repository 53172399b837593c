"""The unit of a loss or a rate, from its heading, its cells or a column of units."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from ..._support.arrays import Array
from .amounts import CURRENCY, POWERS, is_number
from .columns import words
from .layout import Table
from .readers import numbers
from .rows import listed
from .sheet import Records

_COLUMNS = {"rate": "(rate|freq|frequency)units?", "loss": "(loss)?(units?|currency|ccy)"}
_FRACTIONS = {r"\b(per ?cent(age)?|pct)\b": 0.01, r"\bper ?mill?e?\b": 0.001}
_PER_YEAR = {
    r"\b(daily|per day|1 per d)\b": 365.25,
    r"\b(weekly|per week|1 per w)\b": 365.25 / 7,
    r"\b(month(ly)?|1 per m)\b": 12.0,
    r"\bdecade\b": 0.1,
    r"\bcentury\b": 0.01,
}
#: What is left of a unit that we do not know, as in "per hour", "per 1,000 years" or "x 10^-3".
_UNKNOWN = re.compile(
    r"\b(per|x) ?\d|\b1 in\b|\bper (?!year|yr|ann|event|[ay]\b)|\b(\de|10) \d"
    r"|\b(day|week|quarter(ly)?|bps?|ppm|years|log\d*|ln)\b"
)


def converted(table: Table, records: Records, j: int, decimal: Any, what: str) -> Array:
    """A column of losses in plain money, or one of rates in events a year."""
    sheet, name, cells = table.sheet, table.columns.names[j], records.cells(j)
    if not any(map(is_number, top := sheet.rows[table.body[0]])):  # a row of units
        name = " ".join([name, *top[j : j + 1]])
    rows = zip(*map(records.labels, table.columns.matching(_COLUMNS[what])), strict=True)
    stated = sorted({" ".join(row) for row in rows if any(row)})  # CLIMADA fills one row only
    units = pd.Series([f"{name} ({unit})" for unit in stated] or [name])
    factor, *others = {*units.map(_rate_factor if what == "rate" else _loss_factor)}
    remedy = "give events a year and one currency, under headings without a unit"
    if others or math.isnan(factor) or len({*re.findall(CURRENCY, " ".join(stated))}) > 1:
        raise sheet.error(f"cannot convert the units {listed(units)}; {remedy}")
    scale = np.full(len(cells), factor)
    # A cell may carry the unit itself, as in 2% or 1.5M. Then the heading only repeats it.
    if what == "rate" and "%" in "".join(cells):
        scale[["%" in cell for cell in cells]] = _rate_factor(f"{units[0]} %")
        cells = [cell.replace("%", "") if "%" in cell else cell for cell in cells]
    elif what == "loss" and factor != 1:
        scale[pd.Series(cells).str.contains(r"(?i)\d\s?[kmbt]")] = 1.0
        sheet.remarks.append(f"multiplied {listed(units)} by {factor:,.0f}")
    values = numbers(table, records, cells, decimal, [j], what)
    if sheet.separator is None and "%" in name and np.nanmax(values) < 1:
        raise sheet.error(f"a spreadsheet stores 2% as 0.02, so {name!r} is in doubt; {remedy}")
    return values * scale


def _rate_factor(text: str) -> float:
    """To events a year; NaN if the text names a unit that we cannot convert."""
    # Keep the signs, which ``words`` would drop, and read a stroke as "per".
    text = words(text.replace("%", " pct ").replace("‰", " permille ").replace("/", " per "))
    factor = 1.0
    for pattern, size in (_FRACTIONS | _PER_YEAR).items():
        text, count = re.subn(f"(per )?({pattern})", "", text)
        factor *= size if count else 1.0
    return math.nan if _UNKNOWN.search(text) else factor


def _loss_factor(text: str) -> float:
    """To plain money; NaN if the text makes it a share of something, or names an unknown unit."""
    # A letter is a unit only beside a currency or a bracket: "Loss B" may be a second portfolio.
    marked = words(re.sub(rf"(?i){CURRENCY}|[(\[]", " money ", text))
    if re.search(r"[%‰^]|(?i:per ?cent|ratio\b|lakh|crore|trillion|\de\d)", text):
        return math.nan
    # "000" stands for thousands, and "1,000,000" for a thousand thousands.
    factor = 1000.0 ** len(re.findall(r"(?:\b|\bx1|\b1(?=000s)|(?<=money )1)000s?\b", marked))
    for power, names in POWERS.items():
        if re.search(rf"money ({names})\b|\b({names}) money|\b(?!\ws?\b)({names})s?\b", marked):
            factor *= float(f"1{power}")
    return factor
