"""From a column of text to dates.

A month, quarter or year stands for its first day, and times of day are dropped. One order of day
and month holds for the whole column.
"""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .amounts import CellError, is_missing

_MONTH_NAMES = (  # English, German, French, Spanish
    "january januar janvier enero",
    "february februar fevrier febrero",
    "march marz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august aout agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember decembre diciembre",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, 5, None)
    if name[:length] != "jui"
}
_TIME = re.compile(
    r"(?:T|,? +(?:at )?)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[AaPp][Mm])?"
    r"(?: ?(?:Z|[A-Z]{3,4}))?(?: ?[-+]\d\d(?::?\d\d)?)?"
)
_FILLER = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b")
# 19800410 and 1980 after a spreadsheet has formatted them as numbers
_AS_NUMBER = re.compile(r"(\d\d)[,. ](\d{3})[,. ](\d{3})|(\d)\.(\d{7})e\+0?7|(\d+)[.,]0+")
_SERIAL = re.compile(r"\s*([1-6]?\d{3,4})([.,]\d+)?\s*")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}

#: Year, month and day under each order that a spelling allows, or under "any".
Readings = dict[str, tuple[int, int, int]]


def month_number(word: str) -> int | None:
    """The month that a name, M01 or the first month of Q1 stands for."""
    word = _plain(word).strip(" .")
    if found := re.fullmatch(r"m(0?[1-9]|1[0-2])|(?:q|qtr) ?0?([1-4])", word):
        return int(found[1]) if found[1] else 3 * int(found[2]) - 2
    return _MONTHS.get(word)


def _plain(text: str) -> str:
    text = re.sub("[年月日–‑]", "-", text.lower())
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))


def _valid(year: int, month: int, day: int) -> bool:
    try:
        datetime.date(year + 2000 if year < 100 else year, month, day)
    except (ValueError, OverflowError):
        return False
    return year < 100 or 1600 <= year <= 2200


def _spelled(text: str) -> Readings:
    if found := re.fullmatch(r"(\d{4})(\d\d)?(\d\d)?", text):
        return {"any": (int(found[1]), int(found[2] or 1), int(found[3] or 1))}
    if not re.fullmatch(r"[a-z\d\s,./'-]+", text):
        return {}
    parts = re.findall(r"(?<![a-z])[mq]\d\d?(?!\d)|[a-z]+|[0-9]+", text)
    figures = [part for part in parts if part.isdigit()]
    numbers, sizes = list(map(int, figures)), "".join(str(len(f)) for f in figures)
    words = [month_number(part) for part in parts if not part.isdigit()]
    if words:
        month = words[0] if len(words) == 1 else None
        if month and sizes in ("4", "2", "41", "42"):
            return {"any": (numbers[0], month, (*numbers, 1)[1])}
        if month and sizes in ("14", "24", "12", "22"):
            return {"any": (numbers[1], month, numbers[0])}
    elif re.fullmatch("4[12][12]?", sizes):
        return {"any": (numbers[0], numbers[1], (*numbers, 1)[2])}
    elif sizes in ("14", "24"):
        return {"any": (numbers[1], numbers[0], 1)}
    elif re.fullmatch("[12][12][24]", sizes):
        orders = list(_ORDERS)[: 3 if sizes == "222" else 2]
        return {o: (numbers[i], numbers[j], numbers[k]) for o in orders for i, j, k in [_ORDERS[o]]}
    return {}


@lru_cache(maxsize=4096)
def _readings(cell: str) -> Readings:
    text = _FILLER.sub("", _plain(cell)).strip(" \t\n,'") if len(cell) < 50 else ""
    if found := _AS_NUMBER.fullmatch(text):
        text = "".join(filter(None, found.groups()))
    elif re.fullmatch(r"\d+[.,]\d+", text) and not re.fullmatch(r"\d\d\.\d{4}", text):
        return {}  # 1993.1 may be January, October or a fraction of the year
    return {order: date for order, date in _spelled(text).items() if _valid(*date)}


def is_date(cell: str) -> bool:
    """Whether a cell spells a date; a bare year and 19800410 do."""
    return bool(_readings(_TIME.sub("", cell)))


def is_serial(cell: str, digits: int = 5) -> bool:
    """Whether a cell could be a spreadsheet's count of days, of at least so many digits."""
    found = _SERIAL.fullmatch(cell)
    return found is not None and len(found[1]) >= digits


def distinct(cells: Sequence[str]) -> tuple[Any, list[str]]:
    """The different dates in a column, and for each cell which of them it is."""
    joined = "\0".join(cells)
    days = _TIME.sub("", joined).split("\0") if ":" in joined else cells
    codes, texts = pd.factorize(np.array(days, dtype=object))
    return codes, list(texts)


def parse_dates(cells: Sequence[str], dayfirst: bool | None) -> tuple[Any, list[str]]:
    """The dates in a column, NaT where one is missing, and remarks for the user."""
    codes, texts = distinct(cells)

    def fault(k: int, message: str) -> CellError:
        return CellError(int(np.argmax(codes == k)), f"{texts[k][:60]!r} {message}")

    serials = sum(map(is_serial, texts)) > len(texts) / 2
    readings = [_serial(text) if serials else _readings(text) for text in texts]
    orders = list(_ORDERS) if dayfirst is None else ["day first" if dayfirst else "month first"]
    for k, reading in enumerate(readings):
        if not reading and not is_missing(texts[k]):
            raise fault(k, "is not a date; write it as 2024-01-31, or pass another date_column=")
        if reading and "any" not in reading:
            if not reading.keys() & orders:
                cause = (
                    "the dates above it are" if dayfirst is None else f"dayfirst={dayfirst} says"
                )
                raise fault(k, f"cannot be {orders[0]}, as {cause}; write every date one way")
            orders = [order for order in orders if order in reading]
    if len(orders) > 1 and not any("-" in t for t in texts):
        orders = [order for order in orders if order != "year first"]

    # Missing dates are given the year -1.
    tables = {
        order: np.array([r.get("any") or r.get(order) or (-1, 1, 1) for r in readings])
        for order in orders
        if all(order in r or "any" in r or not r for r in readings)
    }
    table = _one_reading(list(tables.values()))
    if table is None:
        first, second = list(tables.values())[:2]
        raise fault(
            int((first != second).any(axis=1).argmax()),
            f"could be {' or '.join(tables)}, and no other date settles it; pass dayfirst=True "
            "or dayfirst=False, or write the dates as 2024-01-31",
        )
    year, month, day = table[codes].T
    known, remarks = year >= 0, list[str]()
    if (short := known & (year < 100)).any():
        year[short], remarks = _centuries(year[short], int(short.argmax()))
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    return np.where(known, dates, np.datetime64("NaT", "D")).astype("datetime64[us]"), remarks


def _serial(text: str) -> Readings:
    found = _SERIAL.fullmatch(text)
    if not found:
        return _readings(text)
    date = _EXCEL_EPOCH + datetime.timedelta(int(found[1]))
    return {"any": (date.year, date.month, date.day)}


def _one_reading(tables: list[Any]) -> Any:
    """The only sensible one of several readings of a column, or None."""
    if all((table == tables[0]).all() for table in tables):
        return tables[0]
    # 1/1/1993, 2/1/1993, ... 1/1/1994 is monthly; nobody records twelve days of each January.
    dated = tables[0][:, 0] >= 0
    monthly = [t for t in tables if (t[dated, 2] == 1).all() and np.ptp(t[dated, 0])]
    monthly = [t for t in monthly if np.unique(t[dated, 1]).size > 1]
    return monthly[0] if len(monthly) == 1 else None


def _centuries(years: Any, position: int) -> tuple[Any, list[str]]:
    """Full years for two-digit ones: by the order of the rows, or else the latest in the past."""
    now = datetime.date.today().year
    steps = (np.diff(years) + 50) % 100 - 50
    if (steps >= 0).all() or (steps <= 0).all():
        full = years[0] + np.append(0, np.cumsum(steps))
        full += (now + 5 - full.max()) // 100 * 100
    else:
        full = now - (now - years) % 100
        if np.ptp(full) > 95:
            raise CellError(
                position, "the two-digit years leave the century open; write them with four digits"
            )
    if now - 55 <= full.min() and full.max() <= now:
        return full, []
    return full, [f"took the two-digit years to run from {full.min()} to {full.max()}"]
