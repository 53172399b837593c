"""From a column of text to dates: what one cell leaves open, the column settles.

One order of day and month holds for the whole column, and so does one length of period.
"""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .amounts import is_missing
from .sheet import Records, whole
from .spelling import ORDERS, PERIODS, TIME_OF_DAY, UNITS, YEAR, Readings, is_date, readings

#: A spreadsheet's count of days.
SERIAL = re.compile(r"\s*([1-6]?\d{3,4})([.,]\d+)?\s*")
#: A year and its period as one number: 20011, 2001.1, or 2001.25 for the second quarter.
RUN_ON = re.compile(r"\s*((?:19|20)\d\d)(?:[.,]?([1-4])|[.,](25|50?|75))\s*")
#: The share of a column that shows its kind, whatever a few mistyped cells say.
_NEARLY_ALL = 0.9
#: Five digits count the days from 1927 to 2091. A shorter number is more likely a year.
_LEAST_SERIAL = 10_000
#: Two-digit years may run this far ahead, as forecasts do. Further back than this we say what we
#: took, and if they spread over nearly a century, nothing shows where it begins.
_YEARS_AHEAD, _YEARS_BACK, _WIDEST_SPAN = 5, 55, 95


def could_be_date(cell: str, digits: int = 5) -> bool:
    """Whether a cell is a date, or a number that could be one under the right heading."""
    serial = SERIAL.fullmatch(cell)
    return is_date(cell) or bool(serial and len(serial[1]) >= digits or RUN_ON.fullmatch(cell))


def distinct(cells: Sequence[str]) -> tuple[Any, list[str]]:
    """For each cell which of the different dates it is, and those dates."""
    joined = "\0".join(cells)
    days = TIME_OF_DAY.sub("", joined).split("\0") if ":" in joined else cells
    codes, texts = pd.factorize(np.array(days, dtype=object))
    return codes, list(texts)


def parse_dates(
    records: Records, parts: list[list[str]], heading: str, dayfirst: bool | None, period: Any
) -> tuple[Any, Any]:
    """Dates, NaT where one is missing, and the length of each in months.

    ``parts`` holds a column of dates, or those of the year, its period and the day.
    """
    cells = _joined(records, parts) if len(parts) > 1 or re.fullmatch(YEAR, heading) else parts[0]
    codes, texts = distinct(cells)
    named = [n for n, unit in UNITS.items() if re.search(rf"\b(?=\w\w|q)({unit})\b", heading)]
    length = PERIODS[period] if period else named[0] if len(named) == 1 else None
    found = _readings(records, texts, heading, length)
    faulty = np.array([not (r or is_missing(t)) for r, t in zip(found, texts, strict=True)])
    remedy = "write it as 2024-01-31 or 2024Q1, or pass another date_column=, or False for none"
    records.reject(faulty[codes], lambda k: f"{cells[k][:60]!r} is not a date; {remedy}")
    table = _in_order(records, cells, codes, found, dayfirst)
    if (table[:, 3] < 0).any():
        _settle_periods(records, table, texts[np.argmin(table[:, 3])], length)
    year, month, day, lengths = table[codes].T
    records.reject(month > 12, lambda k: f"{cells[k]!r} lies past the last period of its year")
    if period and length not in lengths:
        raise records.sheet.error(f"no date stands for a {period}; leave out period=")
    if (short := (year >= 0) & (year < 100)).any():
        year[short] = _centuries(records, year[short], always_say=False)
    dates = (12 * (year - 1970) + month - 1).astype("M8[M]").astype("M8[D]") + (day - 1)
    return np.where(year >= 0, dates, np.datetime64("NaT", "D")).astype("M8[us]"), lengths


def _joined(records: Records, parts: list[list[str]]) -> list[str]:
    """One text for each record from its year, period and day, with the year in full."""
    years, *rest = (pd.Series(part).map({c: whole(c) for c in set(part)}) for part in parts)
    if rest:  # a year may stand only beside its first month
        years = years.mask((years == "") & (rest[0] != "")).ffill().fillna("")
    short = years.isin([f"{year:{form}}" for year in range(100) for form in ("", "02")])
    if short.mean() > 0.5:
        full = _centuries(records, years[short].astype(int).to_numpy(), always_say=True)
        years[short] = full.astype(str)
    return (years.str.cat(rest, sep=" ") if rest else years).tolist()


def _readings(records: Records, texts: list[str], heading: str, length: Any) -> list[Readings]:
    """The readings of each text, in view of the others. Bare numbers need that."""
    found, remarks = list(map(readings, texts)), records.sheet.remarks
    serials = {k: int(s[1]) for k, t in enumerate(texts) if (s := SERIAL.fullmatch(t))}
    run_on = {k: r for k in serials if (r := RUN_ON.fullmatch(texts[k]))}
    long = {k for k, days in serials.items() if days >= _LEAST_SERIAL}
    # Years with their periods run on, if many are such and they account for the long numbers.
    if len(run_on) > len(texts) / 3 and len(run_on.keys() & long) >= _NEARLY_ALL * len(long):
        if length is None and len({r[1] for r in run_on.values()}) == 1 and not long:
            return found
        fractions = any(r[3] for r in run_on.values())
        for k in serials.keys() - long if fractions else ():
            share = float(texts[k].replace(",", ".")) % 1
            found[k] = (
                {"any": (serials[k], 1 + round(12 * share), 1, 3)} if share % 0.25 == 0 else {}
            )
        for k, r in () if fractions else run_on.items():
            found[k] = {"any": (int(r[1]), int(r[2]), 1, -3)}
    elif len(long) > len(texts) / 2:
        days = np.datetime64(records.sheet.epoch) + np.array(list(serials.values()))
        for k, day in zip(serials, days.tolist(), strict=True):
            found[k] = {"any": (day.year, day.month, day.day, 1)}
        recent = "1970" < str(min(days)) <= str(max(days)) < "2050"
        if not (recent and re.search("dat[eu]|fecha", heading)):
            remarks.append(f"took the dates to be counts of days, from {min(days)} to {max(days)}")
    elif len(texts) > 2 and all(map(_is_split_year, texts)):
        remarks.append(f"took {texts[0]!r} to be the year that begins in {texts[0][:4]}")
        return [readings(text[:4]) for text in texts]
    return found


def _is_split_year(text: str) -> bool:
    """Whether a text could be a financial year, such as 2001-02."""
    found = re.fullmatch(r"(\d{4})[-/–](?:\d\d)?(\d\d)", text)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2])


def _in_order(
    records: Records, cells: list[str], codes: Any, found: list[Readings], dayfirst: bool | None
) -> Any:
    """One row of year, month, day and length for each text; the year is -1 if it has none."""
    orders = list(ORDERS) if dayfirst is None else ["day first" if dayfirst else "month first"]
    votes = Counter(order for reading in found for order in reading)
    orders = [order for order in orders if votes[order] == max(votes[o] for o in orders)]
    if len(orders) > 1 and "-" not in "".join(cells):
        orders = [order for order in orders if order != "year first"]
    tables = [np.array([r.get("any") or r.get(o) or (-1, 1, 1, 0) for r in found]) for o in orders]
    dated = tables[0][:, 0] >= 0
    cause = "the other dates are" if dayfirst is None else f"dayfirst={dayfirst} says"
    records.reject(
        (~dated & [bool(reading) for reading in found])[codes],
        lambda k: f"{cells[k]!r} cannot be {orders[0]}, as {cause}; write every date one way",
    )
    differ = np.any([(table != tables[0]).any(axis=1) for table in tables], axis=0)
    if not differ.any():
        return tables[0]
    # 1/1/1993, 2/1/1993, ... 1/1/1994 is monthly; nobody records twelve days of each January.
    monthly = [t for t in tables if (t[dated, 2] == 1).all() and np.ptp(t[dated, :2], axis=0).all()]
    if len(monthly) != 1:
        k = differ[codes].argmax()
        raise records.sheet.error(
            f"{cells[k]!r} could be {' or '.join(orders)}, and no other date settles it; pass "
            "dayfirst=True or dayfirst=False, or write the dates as 2024-01-31",
            records.rows[k],
        )
    return monthly[0]


def _settle_periods(records: Records, table: Any, example: str, length: int | None) -> None:
    """Decide whether 2001-2 is a month, a quarter or a half-year, and rewrite ``table`` so."""
    numbered = table[:, 3] < 0
    year, number = table[numbered, :2].T
    top = np.quantile(number, _NEARLY_ALL, method="higher")  # clear of a mistyped one
    if top * (length or 3) > 12:  # the quarters 2001-03, 2001-06, ... are named by their months
        length = 1
    elif length is None:
        # If the count has few gaps and restarts after ``top``, that many periods fill a year.
        steps = np.unique(top * year + number)
        restarts = top % 2 == 0 and np.isin(year[number == top] + 1, year[number == 1]).any()
        restarts = restarts and (np.diff(steps) == 1).mean() > 0.75
        length = 12 // top if restarts else -table[:, 3].min()
        if top > 1 and (length > 1 or not re.search(r"\b(\d{4})?0\d\b", example)):
            name = next(name for name, months in PERIODS.items() if months == length)
            records.sheet.remarks.append(f"took {example!r} to be a {name}; period= chooses")
    table[numbered, 1], table[numbered, 3] = (number - 1) * length + 1, length


def _centuries(records: Records, years: Any, always_say: bool) -> Any:
    """Full years for two-digit ones: by the order of the rows, or else the latest in the past."""
    now, way_out = datetime.date.today().year, "for simulated years pass date_column=False"
    # Each step goes the shorter way round the century.
    steps = (np.diff(years) + 50) % 100 - 50
    if (steps >= 0).all() or (steps <= 0).all():
        full = years[0] + np.append(0, np.cumsum(steps))
        full += (now + _YEARS_AHEAD - full.max()) // 100 * 100
    elif np.ptp(full := now - (now - years) % 100) > _WIDEST_SPAN:
        raise records.sheet.error(
            f"the century is open; write years with four digits, or {way_out}"
        )
    if always_say or full.min() < now - _YEARS_BACK or full.max() > now:
        span = f"from {full.min()} to {full.max()}"
        records.sheet.remarks.append(f"took the century of two-digit years so: {span}; {way_out}")
    return full
