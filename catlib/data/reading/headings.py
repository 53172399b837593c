"""What the heading of a column says that it holds."""

import re

from .spelling import UNITS, YEAR, plain


def words(name: str) -> str:
    """A heading as plain words in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W_]+", plain(spaced)))


# These are sought among the words of a heading.

AMOUNT = re.compile(
    r"\b(loss|losses|costs?|amounts?|damages?|claims?|paid|incurred|severity|values?|level"
    r"|\w*index|price|cpi|ppi|schaden|betrag|montant|importe|at event|perspvalue)\b"
)
PART_OF_YEAR = rf"period[eo]?|(?=\w\w\w|q$)({'|'.join(UNITS.values())})(?<!months)(?<!quarters)"
TIME = re.compile(rf"\b(dates?|datum|fecha|time|zeit|day|{PART_OF_YEAR}|{YEAR})\b")
#: Numbers that are neither amounts nor levels.
LABEL = re.compile(
    r"^(unnamed 0|row|rownames|n|deaths|fatalities|injuries|lat|latitude|lon|longitude)$"
    r"|\b(id|no|nr|number|code|codes|count|zip|ref)$"
)

# These must fit a whole heading, written without spaces. They are for ``Table.matching``.

EVENT_NUMBER = "event(id|no|num|number)"
EVENT_ID = f"{EVENT_NUMBER}|event"
EVENT_NAME = "(event|storm)(name|id)?"
RATE = "(event|ann|annual|yearly|occurrence)?(rate|freq|frequency)(peryear|pa)?|lambda"
#: A simulated year, and its chance.
PERIOD = "(sim|simulation|simulated)?(period|year|yr|trial)(id|no|number)?"
WEIGHT = "(period|year)?weight"
#: When an event occurs.
WHEN = f"{PERIOD}|(event|occ)?(year|month|day(ofyear)?|hour|minute|time)|.*date(id)?|seq(uence)?"
#: Oasis's name for a part of the portfolio.
SUMMARY = "summaryid"
#: The axis of an exceedance curve.
CURVE = ".*(returnperiod|exceed[ae]nce).*|rp(years)?|[ao]?ep(prob.*|rate|type)?"
#: The uncertainty of an event's loss.
SPREAD = "sd(loss)?|s(t?d)?dev[ic]?|standarddeviation"
#: Numbers that stand beside a loss and may be in money, but are not that loss.
NOT_LOSS = (
    f"{SPREAD}|(?!.*(loss|damage|claim))(tiv.*|.*(tiv|expos.*|suminsured.*|premium)"
    "|.*(exp|tot|total|insured|insurable|asset|replacement)val.*)"
    "|(max|chanceof)loss|aal|aaiagg|eaiexp|exp(lat|lon)|row(num|number)|rank|sidx|sampletype"
    "|periodweight|hour|minute"
)
