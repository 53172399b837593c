"""From a column of text to dates: what one cell leaves open, the column settles.

One order of day and month holds for the whole column, and so does one length of period.
"""

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .amounts import is_missing
from .sheet import Cells, whole
from .spelling import (
    NO_DATE,
    ORDERS,
    PERIODS,
    TIME_OF_DAY,
    UNITS,
    YEAR,
    Readings,
    is_date,
    readings,
    sole,
)
from .table import Table

#: A spreadsheet's count of days.
_SERIAL = re.compile(r"\s*([1-6]?\d{3,4})([.,]\d+)?\s*")
#: A year and its period as one number: 20011, 2001.1, or 2001.25 for the second quarter.
RUN_ON = re.compile(r"\s*((?:19|20)\d\d)(?:[.,]?([1-4])|[.,](25|50?|75))\s*")
#: The share of a column that shows its kind, whatever a few mistyped cells say.
_NEARLY_ALL = 0.9
#: Five digits count the days from 1927 to 2091. A shorter number is more likely a year.
_LEAST_SERIAL = 10_000
#: Two-digit years may run this far ahead, as forecasts do.
_YEARS_AHEAD = 5
#: If they reach further back than this, we say which century we took.
_YEARS_BACK = 55
#: If they spread over nearly a century, nothing shows where it begins.
_WIDEST_SPAN = 95


def could_be_date(cell: str, digits: int = 5) -> bool:
    """Whether a cell is a date, or a number that could be one under the right heading."""
    serial = _SERIAL.fullmatch(cell)
    if serial and len(serial[1]) >= digits:
        return True
    return is_date(cell) or bool(RUN_ON.fullmatch(cell))


def distinct(cells: Cells) -> tuple[Any, Any]:
    """For each cell which of the different dates it is, and those dates."""
    joined = "\0".join(cells)
    if ":" in joined:
        cells = TIME_OF_DAY.sub("", joined).split("\0")
    return pd.factorize(np.array(cells, dtype=object))


def parse_dates(
    table: Table, parts: list[Cells], heading: str, dayfirst: bool | None, period: Any
) -> tuple[Any, Any]:
    """Dates, NaT where one is missing, and the length of each in months.

    ``parts`` holds a column of dates, or those of the year, its period and the day.
    """
    cells = parts[0]
    if len(parts) > 1 or re.fullmatch(YEAR, heading):
        cells = _joined(table, parts)
    codes, texts = distinct(cells)
    length = PERIODS[period] if period else _length_named_by(heading)
    found = _readings(table, texts, heading, length)
    faulty = [not reading and not is_missing(texts[t]) for t, reading in enumerate(found)]
    table.reject(
        np.array(faulty)[codes],
        lambda k: (
            f"{cells[k][:60]!r} is not a date; "
            "write it as 2024-01-31 or 2024Q1, or pass another date_column=, or False for none"
        ),
    )
    fields = _in_one_order(table, cells, codes, found, dayfirst)
    _settle_periods(table, fields, texts, length)
    year, month, day, lengths = fields[:, codes]
    table.reject(month > 12, lambda k: f"{cells[k]!r} lies past the last period of its year")
    if period and length not in lengths:
        raise table.error(f"no date stands for a {period}; leave out period=")
    short = (year >= 0) & (year < 100)
    if short.any():
        year[short] = _full_years(table, year[short], always_say=False)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1)
    dates[year < 0] = "NaT"
    return dates.astype("M8[us]"), lengths


def _length_named_by(heading: str) -> int | None:
    """The months in the period that a heading such as "quarter" names."""
    named = [n for n, unit in UNITS.items() if re.search(rf"\b(?=\w\w|q)({unit})\b", heading)]
    return named[0] if len(named) == 1 else None


def _joined(table: Table, parts: list[Cells]) -> Cells:
    """One text for each record from its year, period and day, with the year in full."""
    years, *rest = (pd.Series(part).map({c: whole(c) for c in set(part)}) for part in parts)
    if rest:  # a year may stand only beside its first month
        years = years.mask((years == "") & (rest[0] != "")).ffill().fillna("")
    short = years.isin([year for year in years.unique() if re.fullmatch("[0-9]{1,2}", year)])
    if short.mean() > 0.5:
        full = _full_years(table, years[short].to_numpy(int), always_say=True)
        years[short] = full.astype(str)
    for part in rest:
        years += " " + part
    return years.tolist()


def _readings(table: Table, texts: Any, heading: str, length: Any) -> list[Readings]:
    """The readings of each text, in view of the others. Bare numbers need that."""
    found = list(map(readings, texts))
    serials = _matches(_SERIAL, texts)
    run_on = _matches(RUN_ON, texts)
    long = {t for t in serials if int(serials[t][1]) >= _LEAST_SERIAL}

    # Years with their periods run on, if many are such and they account for the long numbers.
    if len(run_on) > len(texts) / 3 and len(long & set(run_on)) >= _NEARLY_ALL * len(long):
        years = {match[1] for match in run_on.values()}
        if len(years) == 1 and not length and not long:
            return found
        if any(match[3] for match in run_on.values()):
            for t in set(serials) - long:
                found[t] = _quarter_from_fraction(texts[t])
        else:
            for t, match in run_on.items():
                found[t] = sole(int(match[1]), int(match[2]), length=-3)
    elif len(long) > len(texts) / 2:
        days = {t: table.sheet.epoch + datetime.timedelta(int(serials[t][1])) for t in serials}
        for t, day in days.items():
            found[t] = sole(day.year, day.month, day.day)
        first, last = min(days.values()), max(days.values())
        if not (first.year >= 1970 and last.year < 2050 and re.search("dat[eu]|fecha", heading)):
            table.note(f"took the dates to be counts of days, from {first} to {last}")
    elif len(texts) > 2 and all(map(_is_split_year, texts)):
        table.note(f"took {texts[0]!r} to be the year that begins in {texts[0][:4]}")
        return [readings(text[:4]) for text in texts]
    return found


def _matches(pattern: Any, texts: Any) -> dict[int, Any]:
    """The texts that fit a pattern, by their places."""
    return {t: match for t, match in enumerate(map(pattern.fullmatch, texts)) if match}


def _quarter_from_fraction(text: str) -> Readings:
    """The second quarter of 2001 for 2001.25."""
    year, share = divmod(float(text.replace(",", ".")), 1)
    return {} if share % 0.25 else sole(int(year), 1 + round(12 * share), length=3)


def _is_split_year(text: str) -> bool:
    """Whether a text could be a financial year, such as 2001-02."""
    found = re.fullmatch(r"(\d{4})[-/–](?:\d\d)?(\d\d)", text)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2])


def _in_one_order(
    table: Table, cells: Cells, codes: Any, found: list[Readings], dayfirst: bool | None
) -> Any:
    """Four rows: the year, month, day and length of each text, in the order that most allow."""
    if dayfirst is None:
        cause = "the other dates are"
        votes = Counter(order for reading in found for order in reading)
        most = max(votes[order] for order in ORDERS)
        orders = [order for order in ORDERS if votes[order] == most]
        if len(orders) > 1 and "-" not in "".join(cells):
            orders = [order for order in orders if order != "year first"]
    else:
        cause = f"dayfirst={dayfirst} says"
        orders = ["day first" if dayfirst else "month first"]
    choices = [_fields(found, order) for order in orders]
    dated = choices[0][0] >= 0
    table.reject(
        (~dated & list(map(bool, found)))[codes],
        lambda k: f"{cells[k]!r} cannot be {orders[0]}, as {cause}; write every date one way",
    )
    in_doubt = np.ptp(choices, axis=0).any(axis=0)
    if not in_doubt.any():
        return choices[0]
    monthly = [fields for fields in choices if _is_monthly(*fields[:3, dated])]
    if len(monthly) != 1:
        k = in_doubt[codes].argmax()
        raise table.error(
            f"{cells[k]!r} could be {' or '.join(orders)}, and no other date settles it; pass "
            "dayfirst=True or dayfirst=False, or write the dates as 2024-01-31",
            table.rows[k],
        )
    return monthly[0]


def _fields(found: list[Readings], order: str) -> Any:
    return np.array([reading.get("any") or reading.get(order, NO_DATE) for reading in found]).T


def _is_monthly(year: Any, month: Any, day: Any) -> Any:
    """1/1/1993, 2/1/1993, ... 1/1/1994 is monthly; nobody records twelve days of each January."""
    return (day == 1).all() and np.ptp(year) and np.ptp(month)


def _settle_periods(table: Table, fields: Any, texts: Any, length: int | None) -> None:
    """Decide whether 2001-2 is a month, a quarter or a half-year, and rewrite the fields so."""
    year, month, _, lengths = fields
    numbered = lengths < 0
    if not numbered.any():
        return
    year = year[numbered]
    number = month[numbered]
    top = np.quantile(number, _NEARLY_ALL, method="higher")  # clear of a mistyped one
    if top * (length or 3) > 12:  # the quarters 2001-03, 2001-06, ... are named by their months
        length = 1
    elif length is None:
        # If the count has few gaps and restarts after ``top``, that many periods fill a year.
        steps = np.diff(np.unique(top * year + number))
        restarts = top % 2 == 0 and np.isin(year[number == top] + 1, year[number == 1]).any()
        length = 12 // top if restarts and (steps == 1).mean() > 0.75 else -lengths.min()
        example = texts[lengths.argmin()]
        plainly_month = length == 1 and re.search(r"\b(\d{4})?0\d\b", example)
        if top > 1 and not plainly_month:
            names = {months: name for name, months in PERIODS.items()}
            table.note(f"took {example!r} to be a {names[length]}; period= chooses")
    month[numbered] = (number - 1) * length + 1
    lengths[numbered] = length


def _full_years(table: Table, years: Any, always_say: bool) -> Any:
    """Full years for two-digit ones: by the order of the rows, or else the latest in the past."""
    now = datetime.date.today().year
    way_out = "for simulated years pass date_column=False"
    steps = (np.diff(years) + 50) % 100 - 50  # each goes the shorter way round the century
    if (steps >= 0).all() or (steps <= 0).all():
        full = np.append(years[0], steps).cumsum()
        full += (now + _YEARS_AHEAD - full.max()) // 100 * 100
    else:
        full = now - (now - years) % 100
        if np.ptp(full) > _WIDEST_SPAN:
            raise table.error(f"the century is open; write years with four digits, or {way_out}")
    first, last = full.min(), full.max()
    if always_say or first < now - _YEARS_BACK or last > now:
        table.note(f"took the century of two-digit years so: from {first} to {last}; {way_out}")
    return full
