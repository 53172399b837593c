"""Signs that an event table does not mean what the reader takes it to mean.

Such a table reads without a fault, and its annual loss may even agree with the model's own.
"""

import numpy as np
import pandas as pd

from .columns import NOT_LOSS, Columns
from .rows import EVENT, NAME, PERIOD, WHEN, listed
from .sheet import Records

#: Headings under which the rows are more often alternatives than parts of one catalogue.
_ALTERNATIVES = ".*(rlz|reali[sz]ation|catalog|branch|ensemble|scenario|sample|version).*"
#: Anything that may number the simulated years.
_YEAR = ".*(year|yr|period|trial|sim(ulation)?|iter(ation)?)(id|no|number|index)?"
#: CLIMADA fills these in the first row only.
_WHOLE_TABLE = "haztype|expcrs|.*units?"
_UNLIKELY = 0.05
#: The weights of all periods add up to 1, or a little more: 1 / 60,000 is printed as 0.000017.
_MOST_WEIGHT = 1.05
#: Oasis prints a weight to six decimals, so it may be off by this much.
WEIGHT_ROUNDING = 0.5e-6
#: An error in the weights below this share is not worth a warning.
_SMALL_ERROR = 0.005


def unknown_columns(records: Records, columns: Columns, used: list[int]) -> str:
    """A sentence that names the columns which tell rows apart, but which the reader passed over.

    No number shows whether such a column holds perils, which add up, or alternative catalogues,
    which do not. So there is a warning only if its heading suggests alternatives, or is absent.
    """
    known = used + columns.matching(f"{NOT_LOSS}|{WHEN}|{NAME}|{_WHOLE_TABLE}")
    kept = records.only(records.kept)
    unknown, suspect = [], []
    for j in columns.all:
        if j in known:
            continue
        cells = pd.Series(kept.cells(j), dtype=object)
        if cells.nunique() == 1:
            continue
        name = columns.listed([j])
        if not cells.is_unique:
            name += f" ({listed(cells)})"
            if not columns.named or j in columns.matching(_ALTERNATIVES):
                suspect.append(name)
        unknown.append(name)
    sentence = (
        "did not understand the column(s) {}, and added up all rows; "
        "if some rows are alternatives to others, choose with where="
    )
    if suspect:
        records.sheet.remarks.append(sentence.format(", ".join(suspect)))
    return "\nThe reader " + sentence.format(", ".join(unknown)) if unknown else ""


def doubt_yearly_totals(records: Records, columns: Columns, rates: pd.Series) -> None:
    """Warn if the rows name no events, and look like one for each simulated year."""
    if columns.matching(f"{EVENT}|{NAME}"):
        return
    rates = rates[records.kept]
    if years := columns.matching(_YEAR):
        # If events fell in years at random, each would miss the years before it with this chance.
        misses = np.maximum(1 - rates.cumsum() + rates, 0)
        totals = records.labels(years[0])[records.kept].is_unique and misses.prod() < _UNLIKELY
    else:
        totals = np.isclose(rates.sum(), 1)
    if totals:
        records.sheet.remarks.append(
            "there is one row to a year, so these look like the totals of years, not events. "
            "Read as events, several can strike in one year, which overstates the rare losses; "
            "export a table with a row for each event"
        )


def _remedy(weights: pd.Series) -> str:
    """What to do about faulty period weights. ``years=`` would discard unequal ones."""
    if weights.nunique() == 1:
        return "pass years= with the number of years simulated"
    return "give each period's share of the weight of all periods, with every digit"


def check_weights(records: Records, columns: Columns, weights: pd.Series, named: bool) -> None:
    """Refuse period weights that cannot be chances, unless the user ``named`` them as rates."""
    weights = weights[records.kept]
    for j in columns.matching(PERIOD):
        total = weights.groupby(records.labels(j)).first().sum()
        if total > _MOST_WEIGHT and not named:
            raise records.sheet.error(
                f"the periods of {columns.names[j]!r} have a total weight of {total:.3g}, above 1; "
                f"{_remedy(weights)}. rate_column= takes weights as they stand, as Oasis does"
            )


def doubt_rounding(records: Records, columns: Columns, weights: pd.Series) -> None:
    """Warn of period weights that have lost their digits, as 1 / 300,000 has in 0.000003."""
    weights = weights[records.kept]
    if not weights.any() or not np.allclose(weights, weights.round(6), atol=0):
        return
    years = 1 / weights.mean()
    error = WEIGHT_ROUNDING * years
    # 0.000010 is surely 1 / 100,000, whereas 0.000001 may well be 1 / 800,000.
    if error < _SMALL_ERROR or (round(years) <= 100_000 and np.isclose(years, round(years), 1e-9)):
        return
    for j in columns.matching(PERIOD):
        last_period = pd.to_numeric(records.labels(j), "coerce").max()
        if abs(last_period / years - 1) < _SMALL_ERROR:
            return
    records.sheet.remarks.append(
        f"weights such as {weights.iloc[0]:.6f} are rounded, so the rates may be off by "
        f"{error:.0%}; {_remedy(weights)}"
    )
