"""From the text of one cell to the dates that it could mean.

A month, quarter, half-year or year stands for its first day, and times of day are dropped.
"""

import datetime
import re
import unicodedata
from functools import lru_cache

_MONTH_NAMES = (  # English, German, French, Spanish
    "january januar janvier enero, february februar fevrier febrero, march marz mrz mars marzo, "
    "april avril abril, may mai mayo, june juni juin junio, july juli juillet julio, "
    "august aout agosto, september septembre septiembre, october oktober octobre octubre, "
    "november novembre noviembre, december dezember decembre diciembre"
)
#: Each name and its abbreviations, but for "jui", which could be June or July.
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES.split(","), 1)
    for name in names.split()
    for length in (3, 4, 5, None)
    if name[:length] != "jui"
}
#: The periods that a user can name, and their lengths in months.
PERIODS = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
#: The words for a period of each length, in a heading or beside its number.
UNITS = {
    1: "months?|monat|mois|mes|mm?",
    3: "quarters?|qr?tr|quartal|trim(?:estre)?|k[vw]|[qtk]",
    6: "half(?:.?year)?|halbjahr|sem(?:ester|estre)?|h[yj]?|s",
}
YEAR = "year|yr|jahr|annee|ann?o"
_UNIT = f"(?:{'|'.join(UNITS.values())})(?![a-z])"
#: A numbered part of the year, with its number before or after the word.
_PART = re.compile(rf"(?<!\d)(\d)\W*(?![km]\b)({_UNIT})|(?<![a-z])({_UNIT})\W*(\d\d?)(?!\d)")
_ORDINALS = dict(i="1", ii="2", iii="3", iv="4", first="1", second="2", third="3", fourth="4")
TIME_OF_DAY = re.compile(
    r"(?:T|,? +(?:at )?)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[AaPp][Mm])?"
    r"(?: ?(?:Z|[A-Z]{3,4}))?(?: ?[-+]\d\d(?::?\d\d)?)?"
)
#: Weekdays, the "th" of 4th, and marks after a date, none of which say when it is.
_FILLER = re.compile(
    r"^(mon(?!th|at)|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|er|eme)\b|\b(of|de|to)\b"
    r"|\b(a01|annual|year|jahr)$|(jj00|\*+|[(\[][a-z][)\]])$"
)
# 19800410 and 1980 after a spreadsheet has formatted them as numbers
_AS_NUMBER = re.compile(r"(\d\d)[,. ](\d{3})[,. ](\d{3})|(\d)\.(\d{7})e\+0?7|(\d+)[.,]0+")
ORDERS = ("day first", "month first", "year first")
#: No date is spelled with this many characters.
_LONGEST = 50

#: Year, month, day and length in months, under each order that a spelling allows or under "any".
#: A day counts as a month. In 2001-2 the "month" is a period of unknown length, and the length is
#: minus the likeliest one.
Readings = dict[str, tuple[int, int, int, int]]
NO_DATE = (-1, 1, 1, 0)


def plain(text: str) -> str:
    """Text without capitals and accents."""
    text = re.sub("[年月日–‑]", "-", text.lower())
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))


def _valid(year: int, month: int, day: int, length: int) -> bool:
    """Whether the day exists, in a year that a record of losses or prices could hold."""
    try:
        datetime.date(year + 2000 if year < 100 else year, month, day)
    except (ValueError, OverflowError):
        return False
    return year < 100 or 1600 <= year <= 2200


def sole(year: int, month: int, day: int = 1, length: int = 1) -> Readings:
    """The reading of a spelling that does not depend on the order of day and month."""
    return {"any": (year, month, day, length)}


def _spelled(text: str) -> Readings:
    """The readings of a tidied text."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)?(\d\d)?", text):  # 1980, 198004 or 19800410
        year, month, day = map(int, compact.groups("1"))
        return sole(year, month, day, {4: 12, 6: -1, 8: 1}[len(text)])
    if not re.fullmatch(r"[a-z\d\s,.:/'_-]+", text):
        return {}
    numbered = re.sub("[a-z]+", lambda word: _ORDINALS.get(word[0], word[0]), text)
    part = _PART.search(numbered)  # such as Q2
    rest = numbered.replace(part[0], " ", 1) if part else numbered
    months = [_MONTHS.get(word, 0) for word in re.findall("[a-z]+", rest)]
    figures = re.findall("[0-9]+", rest)
    numbers = list(map(int, figures))
    sizes = "".join(str(min(len(figure), 9)) for figure in figures)  # "422" for 1980-04-10

    if part and not months:
        length = next(n for n, unit in UNITS.items() if re.fullmatch(unit, part[2] or part[3]))
        month = (int(part[1] or part[4]) - 1) * length + 1
        return _around_period(numbers, sizes, month, length)
    if months:
        length = months[-1] - months[0] + 1
        is_range = len(months) == 2 and length in (3, 6, 12)  # such as Jan-Mar
        if part or not (len(months) == 1 or is_range):
            return {}
        return _around_period(numbers, sizes, months[0], length)
    if sizes in ("41", "42", "14", "24"):
        length = -1  # 2001-2 is most likely a month
        if text.endswith("-"):  # 2001年2月 is one for certain
            length = 1
        elif numbered != text:  # 2001 II is most likely a quarter
            length = -3
        return sole(max(numbers), min(numbers), length=length)
    if re.search("[:_]", text):
        return {}
    return _three_numbers(numbers, sizes)


def _around_period(numbers: list[int], sizes: str, month: int, length: int) -> Readings:
    """The reading of the year, and perhaps the day, that stand beside a named month or period."""
    if sizes in ("4", "2"):
        return sole(numbers[0], month, length=length)
    if length != 1 or sizes not in ("41", "42", "14", "24", "12", "22"):
        return {}
    year, day = numbers if sizes[0] == "4" else numbers[::-1]
    return sole(year, month, day)


def _three_numbers(numbers: list[int], sizes: str) -> Readings:
    """The readings of a date such as 1980-04-10 or 10/4/80."""
    if re.fullmatch("4[12][12]", sizes):
        return sole(*numbers)
    if not re.fullmatch("[12][12][24]", sizes):
        return {}
    first, second, third = numbers
    found = {"day first": (third, second, first, 1), "month first": (third, first, second, 1)}
    if sizes == "222":
        found["year first"] = (first, second, third, 1)
    return found


@lru_cache(maxsize=2**15)
def readings(cell: str) -> Readings:
    """The dates that a cell without a time of day could mean."""
    if len(cell) >= _LONGEST:
        return {}
    text = _FILLER.sub("", plain(cell).strip()).strip(" \t\n,'")
    if found := _AS_NUMBER.fullmatch(text):
        text = "".join(found.groups(""))
    elif re.fullmatch(r"\d+[.,]\d+", text) and not re.fullmatch(r"\d\d\.\d{4}", text):
        return {}  # 1993.1 may be January, October or a fraction of the year
    return {order: date for order, date in _spelled(text).items() if _valid(*date)}


def is_date(cell: str) -> bool:
    """Whether a cell spells a date; a bare year and 19800410 do."""
    return bool(readings(TIME_OF_DAY.sub("", cell)))


def part_of_year(cell: str) -> int:
    """The length in months of what a word such as March, Q1 or HALF2 names, or else 0."""
    _, _, day, length = readings(f"2000 {cell}").get("any", NO_DATE)
    return length if 0 < length < 12 and day == 1 and not is_date(cell) else 0
