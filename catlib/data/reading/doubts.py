"""Signs that an event table does not mean what the reader takes it to mean.

Such a table reads without a fault, and its annual loss may even agree with the model's own.
"""

from typing import Any

import numpy as np
import pandas as pd

from .headings import EVENT_ID, EVENT_NAME, NOT_LOSS, PERIOD, SUMMARY, WHEN
from .sheet import Cells, Places
from .table import Table, some_of

#: Headings under which the rows are more often alternatives than parts of one catalogue.
_ALTERNATIVES = ".*(rlz|reali[sz]ation|catalog|branch|ensemble|scenario|sample|version).*"
#: Anything that may number the simulated years.
_YEAR = ".*(year|yr|period|trial|sim(ulation)?|iter(ation)?)(id|no|number|index)?"
#: CLIMADA fills these in the first row only.
_WHOLE_TABLE = "haztype|expcrs|.*units?"
_NOT_UNDERSTOOD = (
    "did not understand the column(s) {}, and added up all rows; "
    "if some rows are alternatives to others, choose with where="
)
#: A sound table is taken for yearly totals with less than this chance.
_UNLIKELY = 0.05
#: The weights of all periods add up to 1, or a little more: 1 / 60,000 is printed as 0.000017.
_MOST_WEIGHT = 1.05
#: Oasis prints a weight to six decimals, so it may be off by this much.
_ROUNDING = 0.5e-6
#: An error in the weights below this share is not worth a warning.
_SMALL_ERROR = 0.005


def unknown_columns(table: Table, used: Places) -> str:
    """A sentence that names the columns which tell rows apart, but which the reader passed over.

    No number shows whether such a column holds perils, which add up, or alternative catalogues,
    which do not. So there is a warning only if its heading suggests alternatives, or is absent.
    """
    known = used + table.matching(NOT_LOSS, WHEN, EVENT_NAME, SUMMARY, _WHOLE_TABLE)
    unknown = []
    suspect = []
    for j in table.all:
        if j in known:
            continue
        labels = pd.Series(table.cells(j), dtype=object)[table.kept]
        count = labels.nunique()
        if count == 1:
            continue
        name = table.listed([j])
        if count < labels.size:  # it sorts the rows into groups
            name += f" ({some_of(labels)})"
            if not table.has_header or j in table.matching(_ALTERNATIVES):
                suspect.append(name)
        unknown.append(name)
    if suspect:
        table.note(_NOT_UNDERSTOOD.format(", ".join(suspect)))
    return "\nThe reader " + _NOT_UNDERSTOOD.format(", ".join(unknown)) if unknown else ""


def agree(weights: Cells, years: float) -> bool:
    """Whether some period weights are just 1 / years, rounded."""
    return abs(pd.to_numeric(pd.Series(weights), "coerce") - 1 / years).max() <= _ROUNDING


def check_periods(table: Table, weights: pd.Series, years: Any, rate_column: Any) -> None:
    """Check a table of simulated years, given the ``weights`` of its rows and two options."""
    if _are_yearly_totals(table, weights):
        table.note(
            "there is one row to a year, so these look like the totals of years, not events. "
            "Read as events, several can strike in one year, which overstates the rare losses; "
            "export a table with a row for each event"
        )
    remedy = "pass years= with the number of years simulated"
    if weights.nunique() > 1:  # years= would discard them
        remedy = "give each period's share of the weight of all periods, with every digit"
    for j in table.matching(PERIOD):
        total = weights.groupby(table.labels(j)).first().sum()
        if total > _MOST_WEIGHT and rate_column is None:
            raise table.error(
                f"the periods of {table.listed([j])} have a total weight of {total:.3g}, above 1; "
                f"{remedy}. rate_column= takes weights as they stand, as Oasis does"
            )
    if not years and _have_lost_digits(table, weights):
        table.note(
            f"weights such as {weights.iloc[0]:.6f} are rounded, so the rates may be off by "
            f"{_ROUNDING / weights.mean():.0%}; {remedy}"
        )


def _are_yearly_totals(table: Table, weights: pd.Series) -> Any:
    """Whether the rows name no events, and look like one for each simulated year."""
    if table.matching(EVENT_ID, EVENT_NAME):
        return False
    years = table.matching(_YEAR)
    if not years:
        return np.isclose(weights.sum(), 1)
    # If events fell in years at random, each would miss the years before it with this chance.
    misses = np.maximum(1 - weights.cumsum() + weights, 0)
    return misses.prod() < _UNLIKELY and table.labels(years[0])[table.kept].is_unique


def _have_lost_digits(table: Table, weights: pd.Series) -> bool:
    """Whether rounding to six decimals may matter, as it does if 1 / 300,000 becomes 0.000003."""
    if not weights.any() or not np.allclose(weights, weights.round(6), atol=0):
        return False
    years = 1 / weights.mean()
    # 0.000010 is surely 1 / 100,000, whereas 0.000001 may well be 1 / 800,000.
    exact = round(years) <= 100_000 and np.isclose(years, round(years), rtol=1e-9)
    if exact or _ROUNDING * years < _SMALL_ERROR:
        return False
    # The last period shows how long the simulation was.
    last = [pd.to_numeric(table.labels(j), "coerce").max() for j in table.matching(PERIOD)]
    return not np.isclose(last, years, rtol=_SMALL_ERROR).any()
