"""The unit of a loss or a rate, from its heading, its cells or a column of units."""

import math
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._support.arrays import Array
from .amounts import CURRENCY, POWERS, is_number
from .headings import words
from .sheet import Row
from .table import Table, some_of
from .values import parse_numbers

#: What to multiply a rate by, if its unit has these words.
_RATE_UNITS = {
    r"\b(per ?cent(age)?|pct)\b": 0.01,
    r"\bper ?mill?e?\b": 0.001,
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
_REMEDY = "give events a year and one currency, under headings without a unit"


def losses_in_money(table: Table, j: int, under_header: Row) -> Array:
    """A column of losses in plain money."""
    units = _units(table, j, under_header, "(loss)?(units?|currency|ccy)")
    factor = _one_factor(table, units, _loss_factor)
    cells = table.cells(j)
    scale = np.full(len(cells), factor)
    if factor != 1:
        # A cell may carry the unit itself, as 1.5M does. Then the heading only repeats it.
        scale[pd.Series(cells).str.contains(r"(?i)\d\s?[kmbt]")] = 1.0
        table.note(f"multiplied {some_of(units)} by {factor:,.0f}")
    return parse_numbers(table, cells, [j], "loss") * scale


def rates_a_year(table: Table, j: int, under_header: Row) -> Array:
    """A column of rates in events a year."""
    units = _units(table, j, under_header, "(rate|freq|frequency)units?")
    cells = table.cells(j)
    scale = np.full(len(cells), _one_factor(table, units, _rate_factor))
    if "%" in "".join(cells):  # as in 2%, which the heading may repeat
        scale[["%" in cell for cell in cells]] = _rate_factor(f"{units[0]} %")
        cells = [cell.replace("%", "") if "%" in cell else cell for cell in cells]
    rates = parse_numbers(table, cells, [j], "rate")
    if table.sheet.separator is None and "%" in units[0] and np.nanmax(rates) < 1:
        raise table.error(
            f"a spreadsheet stores 2% as 0.02, so {units[0]!r} is in doubt; {_REMEDY}"
        )
    return rates * scale


def _units(table: Table, j: int, under_header: Row, unit_columns: str) -> pd.Series:
    """The heading of a column, once with each unit that the ``unit_columns`` give it."""
    heading = table.names[j]
    if not any(map(is_number, under_header)):  # a row of units
        heading = " ".join([heading, *under_header[j : j + 1]])
    rows = zip(*map(table.labels, table.matching(unit_columns)), strict=True)
    stated = sorted({" ".join(row) for row in rows if any(row)})  # CLIMADA fills one row only
    units = pd.Series([f"{heading} ({unit})" for unit in stated] or [heading])
    if len(set(re.findall(CURRENCY, " ".join(stated)))) > 1:
        raise table.error(f"cannot convert the units {some_of(units)}; {_REMEDY}")
    return units


def _one_factor(table: Table, units: pd.Series, factor_of: Callable[[str], float]) -> float:
    """The factor on which all the units agree."""
    factor, *others = set(map(factor_of, units))
    if others or math.isnan(factor):
        raise table.error(f"cannot convert the units {some_of(units)}; {_REMEDY}")
    return factor


def _rate_factor(text: str) -> float:
    """To events a year; NaN if the text names a unit that we cannot convert."""
    # Keep the signs, which ``words`` would drop, and read a stroke as "per".
    text = words(text.replace("%", " pct ").replace("‰", " permille ").replace("/", " per "))
    factor = 1.0
    for pattern, size in _RATE_UNITS.items():
        text, count = re.subn(f"(per )?({pattern})", "", text)
        if count:
            factor *= size
    return math.nan if _UNKNOWN.search(text) else factor


def _loss_factor(text: str) -> float:
    """To plain money; NaN if the text makes it a share of something, or names an unknown unit."""
    if re.search(r"[%‰^]|(?i:per ?cent|ratio\b|lakh|crore|trillion|\de\d)", text):
        return math.nan
    # A letter is a unit only beside a currency or a bracket: "Loss B" may be a second portfolio.
    marked = words(re.sub(rf"(?i){CURRENCY}|[(\[]", " money ", text))
    # "000" stands for thousands, and "1,000,000" for a thousand thousands.
    factor = 1000.0 ** len(re.findall(r"(?:\b|\bx1|\b1(?=000s)|(?<=money )1)000s?\b", marked))
    for power, names in POWERS.items():
        if re.search(rf"money ({names})\b|\b({names}) money|\b(?!\ws?\b)({names})s?\b", marked):
            factor *= float(f"1{power}")
    return factor
