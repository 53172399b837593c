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
_PART = re.compile(rf"(?<!\d)(\d)\W*(?![km]\b)({_UNIT})|(?<![a-z])({_UNIT})\W*(\d\d?)(?!\d)")
_ORDINALS = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
_ORDINALS |= {"first": "1", "second": "2", "third": "3", "fourth": "4"}
TIME_OF_DAY = re.compile(
    r"(?:T|,? +(?:at )?)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[AaPp][Mm])?"
    r"(?: ?(?:Z|[A-Z]{3,4}))?(?: ?[-+]\d\d(?::?\d\d)?)?"
)
_FILLER = re.compile(
    r"^(mon(?!th|at)|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|er|eme)\b|\b(of|de|to)\b"
    r"|\b(a01|annual|year|jahr)$|(jj00|\*+|[(\[][a-z][)\]])$"
)
# 19800410 and 1980 after a spreadsheet has formatted them as numbers
_AS_NUMBER = re.compile(r"(\d\d)[,. ](\d{3})[,. ](\d{3})|(\d)\.(\d{7})e\+0?7|(\d+)[.,]0+")
ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}

#: Year, month, day and length in months, under each order that a spelling allows or under "any".
#: A day counts as a month. In 2001-2 the "month" is a period of unknown length, and the length is
#: minus the likeliest one.
Readings = dict[str, tuple[int, int, int, int]]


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


def _spelled(text: str) -> Readings:
    """The readings of a tidied text. ``sizes`` has the length of each run of digits: "422"."""
    if found := re.fullmatch(r"(\d{4})(\d\d)?(\d\d)?", text):
        length = 1 if found[3] else -1 if found[2] else 12
        return {"any": (int(found[1]), int(found[2] or 1), int(found[3] or 1), length)}
    if not re.fullmatch(r"[a-z\d\s,.:/'_-]+", text):
        return {}
    numbered = re.sub("[a-z]+", lambda word: _ORDINALS.get(word[0], word[0]), text)
    part = _PART.search(numbered)
    rest = numbered.replace(part[0], " ", 1) if part else numbered
    figures, words = re.findall("[0-9]+", rest), re.findall("[a-z]+", rest)
    numbers, sizes = list(map(int, figures)), "".join(str(min(len(f), 9)) for f in figures)
    months = [_MONTHS.get(word, 0) for word in words]
    if part and not words:
        length = next(n for n, unit in UNITS.items() if re.fullmatch(unit, part[2] or part[3]))
        month = (int(part[1] or part[4]) - 1) * length + 1
    elif words:
        month, length = months[0], months[-1] - months[0] + 1  # March, or Jan-Mar
        if part or len(words) > 2 or length not in ((1,), (3, 6, 12))[len(words) - 1]:
            return {}
    elif sizes in ("41", "42", "14", "24"):
        # 2001年2月 is a month, 2001-2 most likely one, and 2001 II most likely a quarter.
        length = 1 if text[-1] == "-" else -1 if numbered == text else -3
        return {"any": (max(numbers), min(numbers), 1, length)}
    elif re.fullmatch("4[12][12]|[12][12][24]", sizes) and not re.search("[:_]", text):
        orders = {"any": (0, 1, 2)} if sizes[0] == "4" else ORDERS
        return {
            order: (numbers[i], numbers[j], numbers[k], 1)
            for order, (i, j, k) in orders.items()
            if order != "year first" or sizes == "222"
        }
    else:
        return {}
    if sizes in ("4", "2") or (length == 1 and sizes in ("41", "42")):
        return {"any": (numbers[0], month, (*numbers, 1)[1], length)}
    if length == 1 and sizes in ("14", "24", "12", "22"):
        return {"any": (numbers[1], month, numbers[0], 1)}
    return {}


@lru_cache(maxsize=2**15)
def readings(cell: str) -> Readings:
    """The dates that a cell without a time of day could mean."""
    text = _FILLER.sub("", plain(cell).strip()).strip(" \t\n,'") if len(cell) < 50 else ""
    if found := _AS_NUMBER.fullmatch(text):
        text = "".join(filter(None, found.groups()))
    elif re.fullmatch(r"\d+[.,]\d+", text) and not re.fullmatch(r"\d\d\.\d{4}", text):
        return {}  # 1993.1 may be January, October or a fraction of the year
    return {order: date for order, date in _spelled(text).items() if _valid(*date)}


def is_date(cell: str) -> bool:
    """Whether a cell spells a date; a bare year and 19800410 do."""
    return bool(readings(TIME_OF_DAY.sub("", cell)))


def part_of_year(cell: str) -> int:
    """The length in months of what a word such as March, Q1 or HALF2 names, or else 0."""
    date = readings(f"2000 {cell}").get("any")
    return date[3] if date and 0 < date[3] < 12 and date[2] == 1 and not is_date(cell) else 0
